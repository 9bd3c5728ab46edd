"""A file being read: its options, its limits, and messages that name it."""

import bz2
import contextlib
import copy
import dataclasses
import gzip
import io
import logging
import lzma
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeVar

from diisjax.columns.spelling import listed
from diisjax.columns.value_labels import Decoded
from diisjax.inputs.checks import whole_number
from diisjax.inputs.coordinate_systems import System
from diisjax.runtime.errors import InputError, InputWarning, notice, require
from diisjax.runtime.writing import PathLike

T = TypeVar("T")
_LOG = logging.getLogger("diisjax.readers")
IMAGES = ("PNG", "TIFF")
VECTORS = ("shapefile", "GeoPackage", "GeoJSON")
_KINDS = {
    rb"\x89PNG": "PNG",
    rb"II[*+]\0|MM\0[*+]": "TIFF",
    rb"\0\0\x27\x0a": "shapefile",
    rb"SQLite format": "GeoPackage",
    rb'(?s)[^\w{]*\{[^{]*?"(type|features|coordinates|crs|bbox)"\s*:': "GeoJSON",
    rb"PK\x03\x04": "xlsx",
    rb"\x93NUMPY": "npy",
    rb"PAR1": "Parquet",
    rb"\$FL[23]": "SPSS",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": "Stata",
    rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d{6}\n\d{6}\n": "R data",
}
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_AS_GEOTIFF = "Convert it to a GeoTIFF (.tif)"
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": "an OpenDocument file. Save it as .xlsx",
    rb"\xff\xd8\xff": "a JPEG image, whose compression blurs labels. Use PNG or TIFF",
    rb"GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP": "a GIF, BMP or WebP image. Save it as PNG",
    rb"\W*<(\?xml[^>]*>\s*<)?(kml|gpx)\b": "a KML or GPX file. Convert it to GeoJSON (ogr2ogr)",
    rb"(?i)\W*<(!doctype )?html\b": "a web page. Download the data file itself",
    rb"\W*version https://git-lfs": "a Git LFS pointer. Fetch the data with git lfs pull",
    rb"(?i)\W*\[(general|georeference)\]": (
        f"the header of an R raster. {_AS_GEOTIFF}, with writeRaster"
    ),
    rb"(?i)\W*((proj|zone):[^\n]*\s+)*north:[^\n]*\s+south:|file format *: *idrisi": (
        f"a GRASS or Idrisi raster. {_AS_GEOTIFF}, with gdal_translate"
    ),
    rb"\0\0\0\x0cjP  |GRIB.{3}[\x01\x02]": (
        f"a JPEG 2000 or GRIB raster. {_AS_GEOTIFF}, with gdal_translate"
    ),
    rb"P[1-6]\r?\n(#[^\n]*\n)*\d+ \d+\r?\n": "a PBM, PGM or PPM image. Save it as PNG",
    rb".{40}ASCII SPSS PORT FILE": "a portable SPSS file. Save it as .sav or CSV",
    rb"DS(AA\s|BB|RB)|ENVI\s*\n|EHFA_HEADER|\W*<VRTDataset": (
        f"a Surfer, ENVI, Erdas or virtual raster. {_AS_GEOTIFF}, with gdal_translate"
    ),
    rb"%PDF": "a PDF. Export the table as CSV",
    rb"\x89HDF|CDF[\x01\x02\x05]": "a NetCDF or HDF5 file. Open it with xarray, in Python",
    rb"MATLAB \d": "a MATLAB file. Use writematrix there, or scipy.io.loadmat in Python",
    rb"ARROW1|FEA1": "a Feather file. Save it as Parquet",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file. Export it as CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "packed with zstd, 7z or RAR. Unpack it first",
    rb"\x80[\x02-\x05]": "a pickle, which can run code. Load it yourself, in Python",
    rb"\s*\d+\s*\n[^\n\d]+\n\s*(?:[-+.\d]+[ \t]+){4}[-+.\d]+\s*\n\s*[-+.\d]+[ \t]+[-+.\d]+\s*\n": (
        "in the ppdata format of R's package spatial. There, write the x and y of ppinit() as CSV"
    ),
}
_UNREADABLE_BY_SUFFIX = {
    (".##h", ".##d"): "one of UCINET's own files. There, export it as DL or CSV",
    (".dbf", ".shx", ".prj"): "one part of a shapefile. Name its .shp file",
    (".gri", ".bil", ".bsq", ".bip", ".flt", ".hdr", ".adf", ".sdat", ".sgrd", ".rst"): (
        f"one part of a raster that has several files. {_AS_GEOTIFF}, with gdal_translate"
    ),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """None means "detect it".

    Attributes:
        header: whether the first full row holds column names.
        delimiter: one character; " " stands for any run of spaces.
        decimal: "." or ",".
        encoding: such as "cp1250".
        sheet: which of several to read: a workbook's sheet, an R object, a map's layer or band,
            or a relation of a UCINET or Pajek file.
        missing: further codes for a missing value, such as -99.
        max_bytes: the largest file, also after unpacking.
        max_cells: the most cells of a table, or pixels of an image.
        max_points: the most points of a pattern.
        max_nodes: the most nodes of a network.
    """

    header: bool | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Any = ()
    max_bytes: int = 200_000_000
    max_cells: int = 10_000_000
    max_points: int = 100_000
    max_nodes: int = 100_000

    def __post_init__(self) -> None:
        for name in ("max_bytes", "max_cells", "max_points", "max_nodes"):
            whole_number(name, getattr(self, name))
        codes = self.missing if isinstance(self.missing, list | tuple | set) else [self.missing]
        object.__setattr__(self, "missing", tuple(map(str, codes)))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"delimiter must be one character, such as ';', not {self.delimiter!r}."
            )


def option(name: str) -> str:
    """An option, as both Python and the command line spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


class Source:
    def __init__(self, path: PathLike, options: dict[str, Any]) -> None:
        self.path, self.options, self.kind = path, Options(**options), "text"
        try:
            with open(path, "rb") as file:
                if file.seekable():
                    self.limit("max_bytes", file.seek(0, io.SEEK_END), "bytes")
                    file.seek(0)
                self.content = file.read(self.options.max_bytes + 1)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self.limit("max_bytes", len(self.content), "bytes")
        self.has_header: bool | None = None  # If the format itself says.
        self.objects: dict[str, Any] | None = None  # Those of an R file, once it is parsed.
        self.name: str | None = None  # What the data is to be called, if that is known.
        self.if_several = ""  # Further advice, for a file with several objects of the wanted kind.
        self.if_ragged = ""  # Further advice, for rows of unequal length.
        self.response: str | None = None  # What holds the ties' values, if they are counts.
        self.columns: dict[str, Decoded] = {}  # By name, if the format gives them types.
        self.dates: dict[str, Mapping[float, str]] = {}  # For columns that hold them as numbers.
        self.system: System = None  # Of its coordinates, if it declares one.
        self.holds_areas = False  # Whether its rows have a geometry, which is no point.
        self.remarks: list[str] = []  # The comments and titles above a table.
        for signature, library in _PACKED.items():
            if self.content.startswith(signature):
                with (
                    self.parsed_as("compressed file"),
                    library.open(io.BytesIO(self.content)) as file,
                ):
                    self.content = file.read(self.options.max_bytes + 1)
                self.limit("max_bytes", len(self.content), "bytes when unpacked")
        start = self.content[:400]
        for signature, what in _UNREADABLE.items():
            if re.match(signature, start, re.DOTALL):
                raise self.error(f"this is {what}.")
        for suffixes, what in _UNREADABLE_BY_SUFFIX.items():
            if str(path).lower().endswith(suffixes):
                raise self.error(f"this is {what}.")
        if start.startswith((b"\xff\xfe", b"\xfe\xff")):
            start = start.replace(b"\0", b"")
        self.kind = next(
            (kind for mark, kind in _KINDS.items() if re.match(mark, start)), self.kind
        )
        if self.kind == "xlsx" and re.search(
            rb"(?i)\.shpPK|\.shp(ux|UT|\n\0 )", self.content[-4096:]
        ):
            self.kind = "shapefile"  # Zipped, with its other parts.

    def for_object(self, name: str, found: object) -> "Source":
        """As if one member of the file's R list had been saved on its own."""
        own = copy.copy(self)
        own.path, own.objects = f"{self.path}${name}", {"": found}
        own.options = dataclasses.replace(self.options, sheet=None)
        return own

    def library(self, name: str) -> Any:
        """One from the extra."""
        try:
            return require(name, "formats")
        except ImportError as error:
            raise self.error(str(error)) from error

    def choose(self, found: Mapping[str, T], what: str) -> T:
        """The only one of `found`, or the one that the option `sheet` or else `self.name` names."""
        for wanted in filter(None, (self.options.sheet, self.name)):
            folded = wanted.casefold()
            names = (
                [name for name in found if name == wanted]
                or [name for name in found if name.casefold() == folded]
                or [name for name in found if name.casefold().rpartition("$")[2] == folded]
            )
            if len(names) == 1:
                return found[names[0]]
        if len(found) == 1 and (self.options.sheet is None or self.kind != "R data" or "" in found):
            return next(iter(found.values()))
        raise self.error(
            f"it holds the {what} {listed(found, 12)}. Choose with "
            f"{option('sheet')}.{self.if_several}"
        )

    def error(self, message: str, line: int | None = None) -> InputError:
        unit = "line" if self.kind == "text" else "row"
        return InputError(f"{self.path}{f', {unit} {line}' if line else ''}: {message}")

    def note(self, message: str) -> None:
        _LOG.info("%s: %s", self.path, message)

    def assume(self, message: str) -> None:
        notice(f"{self.path}: {message}")

    def limit(self, name: str, count: int, what: str) -> None:
        if count > (most := getattr(self.options, name)):
            raise self.error(
                f"it has at least {count:,} {what}, above the limit of {most:,}. "
                f"If that is intended, raise {option(name)}."
            )

    @contextlib.contextmanager
    def parsed_as(self, what: str) -> Iterator[None]:
        """Other libraries' parsers raise errors of every kind on a damaged file."""
        try:
            yield
        except (InputError, InputWarning):  # A user may have turned warnings into errors.
            raise
        except Exception as error:
            raise self.error(f"this is not a readable {what} ({error}). Save it again.") from error
