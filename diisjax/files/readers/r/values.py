"""R's values as the package rdata parses them, with every class and attribute kept.

rdata's own conversion drops both, and fails on a whole file for one object that it does not know.
"""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Annotated, Any, TypeAlias

import numpy as np

from diisjax.columns.column import Column, Factor
from diisjax.files.readers.source import Source

Node: TypeAlias = Annotated[Any, "an RObject of rdata's parser"]
_ATOMIC = ("LGL", "INT", "REAL", "STR")
_MISSING_INTEGER64 = -(2**63)


def _pairs(node: Node, encoding: str | None) -> Iterator[tuple[str, "RValue"]]:
    """The named members of one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield (
            symbol.value.value.decode(encoding or "utf-8", "replace"),
            RValue(node.value[0], encoding),
        )
        node = node.value[1]


@dataclasses.dataclass(frozen=True, eq=False)
class RValue:
    """Its parts are converted only when they are asked for."""

    node: Node
    encoding: str | None  # Of the text that does not state its own.

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    @property
    def is_null(self) -> bool:
        return self.type == "NILVALUE"

    @property
    def is_atomic(self) -> bool:
        return self.type in _ATOMIC

    @property
    def is_list(self) -> bool:
        return self.type == "VEC"

    def __len__(self) -> int:
        return len(self.node.value) if self.is_atomic or self.is_list else 0

    def __bool__(self) -> bool:
        return not self.is_null

    @functools.cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(_pairs(self.node.attributes, self.encoding))

    def attribute_texts(self, name: str) -> list[str]:
        return self.attributes[name].texts() if name in self.attributes else []

    @functools.cached_property
    def classes(self) -> list[str]:
        return self.attribute_texts("class")

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            tuple(map(int, self.attributes["dim"].array()))
            if "dim" in self.attributes
            else (len(self),)
        )

    @functools.cached_property
    def members(self) -> list["RValue"]:
        return [RValue(node, self.encoding) for node in self.node.value] if self.is_list else []

    @functools.cached_property
    def named(self) -> dict[str, "RValue"]:
        """A list's members by name."""
        return dict(zip(self.attribute_texts("names"), self.members, strict=False))

    def __getitem__(self, name: str) -> "RValue":
        return self.named[name]

    def _strings(self) -> list[str | None]:
        from rdata.conversion import convert_char

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That the encoding is not known.
            found = [
                convert_char(one, default_encoding=self.encoding or "utf-8")
                for one in self.node.value
            ]
        return [one.decode("latin-1") if isinstance(one, bytes) else one for one in found]

    def texts(self) -> list[str]:
        """As names: NA is spelled out, and numbers too."""
        values = (
            self._strings()
            if self.type == "STR"
            else self.column().as_text().to_objects().ravel("F")
        )
        return ["NA" if text is None else text for text in values]

    def _numbers(self) -> np.ma.MaskedArray:
        values = np.ma.asarray(self.node.value)
        if "integer64" not in self.classes:
            return values
        whole = values.data.astype(float).view(np.int64)  # They lie in the bits of doubles.
        return np.ma.masked_equal(whole, _MISSING_INTEGER64)

    def array(self) -> np.ndarray:
        """Of a logical or numeric vector or matrix, with NaN for NA."""
        values = self._numbers()
        with np.errstate(invalid="ignore"):
            return np.ma.filled(values.astype(float), np.nan).reshape(self.shape, order="F") + 0.0

    def _is_declared_missing(self, codes: np.ndarray) -> np.ndarray:
        """By the attributes in which the package haven keeps the user-missing values of SPSS."""
        about, is_missing = self.attributes, np.zeros(codes.shape, bool)
        if listed := about.get("na_values"):
            is_missing |= np.isin(codes, listed.texts() if self.type == "STR" else listed.array())
        if "na_range" in about and self.type != "STR":
            low, high = about["na_range"].array()
            is_missing |= (codes >= low) & (codes <= high)
        return is_missing

    def column(self) -> Column:
        """With a factor's levels, and without the values that are declared to be missing."""
        if "factor" in self.classes:
            kind = Factor(
                "ordered" if "ordered" in self.classes else "factor",
                tuple(self.attribute_texts("levels")),
            )
            return Column(self.array() - 1, *kind)
        if self.type == "STR":
            texts = np.array(self._strings(), object).reshape(self.shape, order="F")
            texts[self._is_declared_missing(texts)] = None
            return Column.of(texts)
        if "integer64" in self.classes:  # Long identifiers would merge as floats.
            whole = np.array(self._numbers().tolist(), object)
            return Column.of(whole.reshape(self.shape, order="F"))
        values = self.array()
        values[self._is_declared_missing(values)] = np.nan
        return Column(values, "logical" if self.type == "LGL" else "number")

    def value_labels(self) -> dict[float | str, str]:
        """Those of the packages haven and foreign, for the codes that are not missing."""
        given = self.attributes.get("labels") or self.attributes.get("value.labels")
        if not given or not given.is_atomic or "factor" in self.classes:
            return {}
        codes = np.array(given.texts(), object) if given.type == "STR" else given.array()
        is_missing = self._is_declared_missing(codes) | (codes != codes)
        each = zip(codes.tolist(), given.attribute_texts("names"), is_missing, strict=False)
        return {code: label for code, label, is_left_out in each if not is_left_out}

    def single(self) -> Any:
        """The one number, boolean or text of a vector of length 1; None for NA."""
        value = self.column().to_objects().item()
        return int(value) if self.type == "INT" and type(value) is float else value

    @property
    def is_single(self) -> bool:
        return self.is_atomic and len(self) == 1

    def axis_names(self) -> list[list[str] | None]:
        """For each axis of a vector, a matrix or an array."""
        if "dimnames" not in self.attributes:
            return (
                [self.attribute_texts("names") or None]
                if len(self.shape) == 1
                else [None] * len(self.shape)
            )
        return [names.texts() if names else None for names in self.attributes["dimnames"].members]


def parsed(source: Source) -> dict[str, RValue]:
    """The objects of a workspace by name, or the one object of an .rds file under the name ""."""
    rdata, is_workspace = source.library("rdata"), source.content.startswith(b"RD")
    with source.parsed_as("R data file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That the name of the file does not suit its content.
        try:
            data = rdata.parser.parse_data(
                source.content, extension=".rda" if is_workspace else ".rds"
            )
        except NotImplementedError as error:
            raise source.error(
                f"it holds an object of a kind that cannot be read ({error}). Save the data on its "
                "own, with saveRDS()."
            ) from error
    encoding = data.extra.encoding
    return (
        dict(_pairs(data.object, encoding)) if is_workspace else {"": RValue(data.object, encoding)}
    )
