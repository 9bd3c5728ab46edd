"""Writing a file so that a failure or an interrupt leaves the older one whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from diisjax.runtime.errors import InputError

PathLike = str | os.PathLike[str]


def _open_beside(path: PathLike) -> tuple[Path, Path, BinaryIO]:
    """The real target, and a new temporary file in its folder."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(
                f"Cannot write {path}: it is not a writable file. Choose another path."
            )
        return target, temporary, temporary.open("xb")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from error


def check_writable(path: PathLike) -> None:
    _, temporary, file = _open_beside(path)
    file.close()
    temporary.unlink()


@contextlib.contextmanager
def write_atomically(path: PathLike) -> Iterator[BinaryIO]:
    target, temporary, file = _open_beside(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
