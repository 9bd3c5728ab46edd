"""Compiled stages on disk, so that a later process neither traces nor compiles them.

An entry is named by a digest of all that its code depends on: this package's source, the
libraries' versions, the processor, the stage, its static arguments and the shapes of the others.
A stage that holds a user's function or class is never kept, as nothing tells when that changes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from diisjax.runtime import devices
from diisjax.runtime.errors import InputError
from diisjax.runtime.writing import PathLike, write_atomically

_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "equinox", "optax")
_TRUSTED = ("builtins", "diisjax", "numpyro", "equinox", "jax", "numpy")
_MOST_BYTES = 2**30  # Beyond, the entries that were used longest ago are removed.
_DIGEST = 32  # Bytes.
_folder: Path | None = None
_known: dict[Hashable, Any] = {}
_loaded_by_jax = 0  # How many programs JAX has taken from its own cache.
# Taken now: by the first call, an upgrade may have replaced the source that is running.
_SOURCE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).digest()


def _count_hits(event: str, **_: str | int) -> None:
    global _loaded_by_jax
    _loaded_by_jax += event == "/jax/compilation_cache/cache_hits"


jax.monitoring.register_event_listener(_count_hits)


class _Unnamable(Exception):
    """No text stands for the value in another process."""


def use_cache(folder: PathLike | None = None) -> None:
    """From now on, keep compiled code in `folder`, for later processes with data of the same shape.

    By default it is `$JAX_COMPILATION_CACHE_DIR`, `$XDG_CACHE_HOME/diisjax` or `~/.cache/diisjax`.
    The entries are code, so those that another user owns or could write are not read.
    """
    global _folder
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    _folder = Path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "diisjax")
    with contextlib.suppress(OSError):  # Without a cache the run is only slower.
        _folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        entries = sorted(
            ((e.stat().st_mtime, e.stat().st_size, e) for e in _folder.glob("*.stage")),
            reverse=True,
        )
        for total, (*_, entry) in zip(
            np.cumsum([size for _, size, _ in entries]), entries, strict=True
        ):
            if total > _MOST_BYTES:
                entry.unlink()


def is_on() -> bool:
    return _folder is not None


def forget() -> None:
    """Let go of the stages that were loaded or compiled."""
    _known.clear()


@functools.cache
def _setting() -> bytes:
    features = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        features = [
            line
            for line in file.read(8192).splitlines()
            if line.startswith(("flags", "Features", "model name"))
        ][:2]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or importlib.metadata.version(name)
        for name in _LIBRARIES
    ]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "PJRT_NPROC")]
    machine = (
        features or platform.node(),
        platform.machine(),
        cores,
        devices.first_cpu().device_kind,
    )
    return _SOURCE + repr((versions, sys.version, flags, machine)).encode()


def _jax_settings() -> str:
    return repr(sorted((name, str(value)) for name, value in jax.config.values.items()))


def _named(value: Any) -> Any:
    """Plain values that stand for a static argument in any process."""
    if value is None or isinstance(value, bool | int | float | str | bytes | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        if str(value.__module__).split(".")[0] not in _TRUSTED or "<" in value.__qualname__:
            raise _Unnamable
        return value.__module__, value.__qualname__
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, str(value.dtype), np.asarray(value).tobytes()
    if isinstance(value, tuple | list):
        return _named(type(value)), [_named(item) for item in value]
    if isinstance(value, dict):
        return [(_named(key), _named(value[key])) for key in sorted(value, key=str)]
    if dataclasses.is_dataclass(value):
        return _named(type(value)), _named(vars(value))
    raise _Unnamable


def _fields_of(node: Any) -> list[str]:
    """Those of a NumPyro object that its pytree holds. It makes others on demand."""
    if not hasattr(node, "gather_pytree_data_fields"):
        return sorted(vars(node))
    return sorted(
        {*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields()} & set(vars(node))
    )


def _structure(tree: PyTree) -> Any:
    """As `_named`, with shapes for arrays. NumPyro's treedefs follow the hash seed."""
    if str(type(tree).__module__).startswith("numpyro.distributions"):
        return _named(type(tree)), {name: _structure(vars(tree)[name]) for name in _fields_of(tree)}
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        return tree.shape, str(tree.dtype), getattr(tree, "weak_type", False)
    if isinstance(tree, dict):
        return _named(type(tree)), [(key, _structure(tree[key])) for key in sorted(tree)]
    if isinstance(tree, tuple | list):
        return _named(type(tree)), [_structure(item) for item in tree]
    if hasattr(type(tree), "tree_flatten"):  # What it leaves out cannot reach the compiled code.
        children, static = tree.tree_flatten()
        return _named(type(tree)), _structure(children), _named(static)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        # A model that is still being built may lack some of its fields.
        each = [f for f in dataclasses.fields(tree) if hasattr(tree, f.name)]
        return _named(type(tree)), {
            f.name: (_named if f.metadata.get("static") else _structure)(getattr(tree, f.name))
            for f in each
        }
    return _named(tree)


def _sentinels() -> list[Any]:
    """Equinox marks a module's structure with objects that it knows only by their identity."""
    empty: Any = jax.tree.structure(eqx.Module())
    return [item for item in empty.node_data()[1] if type(item).__module__.startswith("equinox")]


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.places = {id(item): place for place, item in enumerate(_sentinels())}

    def persistent_id(self, value: Any) -> int | None:
        return self.places.get(id(value))


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: int) -> Any:
        return _sentinels()[place]


def _read(path: Path) -> Any:
    from jax.experimental import serialize_executable

    about, content = path.stat(), path.read_bytes()
    is_private = not hasattr(os, "getuid") or (
        about.st_uid == os.getuid() and not about.st_mode & 0o022
    )
    if (
        not is_private
        or hashlib.sha256(path.name.encode() + content[_DIGEST:]).digest() != content[:_DIGEST]
    ):
        raise ValueError("The entry is damaged, or not this user's.")
    payload, inputs, outputs, structure = _Unpickler(io.BytesIO(content[_DIGEST:])).load()
    structure.unflatten([None] * outputs)  # If that fails, it is now that it should.
    trees = (jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs))
    with contextlib.suppress(OSError):
        os.utime(path)
    return serialize_executable.deserialize_and_load(
        payload, *trees, backend="cpu", execution_devices=[devices.first_cpu()]
    ), structure


def _write(path: Path, compiled: Any, inputs: int, structure: Any) -> None:
    from jax.experimental import serialize_executable

    payload, buffer = serialize_executable.serialize(compiled)[0], io.BytesIO()
    _Pickler(buffer).dump((payload, inputs, structure.num_leaves, structure))
    content = buffer.getvalue()
    with write_atomically(path) as file:
        os.chmod(file.fileno() if os.chmod in os.supports_fd else file.name, 0o600)
        file.write(hashlib.sha256(path.name.encode() + content).digest() + content)


class Stages:
    """The compiled forms of one stage."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def call(
        self,
        static: dict[str, Any],
        dynamic: dict[str, Any],
        donated: tuple[str, ...],
        options: dict[str, Any],
    ) -> Any:
        """The result, or NotImplemented for a stage that cannot be kept."""
        leaves, structure = jax.tree.flatten(dynamic)
        placed = (leaf.devices() for leaf in leaves if isinstance(leaf, jax.Array))
        if any(own != {devices.first_cpu()} for own in [*placed, {devices.current()}]):
            return NotImplemented
        key = (
            self._function,
            *static.values(),
            structure,
            *map(jax.typeof, leaves),
            *options.items(),
        )
        if key not in _known:
            try:
                _known[key] = self._find(static, dynamic, leaves, structure, donated, options)
            except _Unnamable:
                _known[key] = None
        if _known[key] is None:
            return NotImplemented
        compiled, result_structure = _known[key]
        return result_structure.unflatten(compiled(*leaves))

    def _find(
        self,
        static: dict[str, Any],
        dynamic: dict[str, Any],
        leaves: list[Any],
        structure: Any,
        donated: tuple[str, ...],
        options: dict[str, Any],
    ) -> Any:
        function = self._function
        text = repr(
            (_named(function), _named(static), _structure(dynamic), options, _jax_settings())
        )
        path = (
            Path(_folder or "")
            / f"{hashlib.sha256(_setting() + text.encode()).hexdigest()[:40]}.stage"
        )
        _load_kernels()
        with contextlib.suppress(Exception):  # Whatever is wrong with an entry, it is made anew.
            return _read(path)
        results = []

        def flat(*leaves: Any) -> list[Any]:
            outputs, result_structure = jax.tree.flatten(
                function(**static, **jax.tree.unflatten(structure, leaves))
            )
            results.append(result_structure)
            return outputs

        names = [name for name in sorted(dynamic) for _ in jax.tree.leaves(dynamic[name])]
        given = [place for place, name in enumerate(names) if name in donated]
        before = _loaded_by_jax
        compiled = (
            jax.jit(flat, donate_argnums=given, compiler_options=options).lower(*leaves).compile()
        )
        with contextlib.suppress(
            OSError, InputError, ValueError, TypeError, pickle.PicklingError, RuntimeError
        ):
            if _loaded_by_jax == before:  # Otherwise it would be written without its machine code.
                _write(path, compiled, len(leaves), results[0])
        return compiled, results[0]


@functools.cache
def _load_kernels() -> None:
    """JAX finds LAPACK's routines only as it lowers a call, and loaded code needs them."""
    jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix)).lower(np.eye(2))
