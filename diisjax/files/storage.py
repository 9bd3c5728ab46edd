"""The library's file format: a NumPy .npz archive of plain arrays and a JSON header. No pickle.

The header describes the object as a tree of the kinds in `schema.py`.
"""

import contextlib
import dataclasses
import inspect
import json
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from diisjax.families.family import family_of
from diisjax.files import format_1, format_2, format_3, same_model, schema
from diisjax.files.schema import FORMAT
from diisjax.inference.draws import Draws, write
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import Summed
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.writing import PathLike, write_atomically

Build = Callable[[str, dict[str, Any]], Any]
_BUILDERS: dict[int, Build] = {
    1: format_1.build,
    2: format_2.build,
    3: format_3.build,
    FORMAT: lambda kind, fields: schema.BY_NAME[kind].build(fields),
}


class _HoldsCode(Exception):
    """The value cannot be written as data."""


def _distribution_class(name: str) -> Any:
    kind = getattr(dist, name, None)
    return kind if isinstance(kind, type) and issubclass(kind, dist.Distribution) else None


def _arguments(distribution: dist.Distribution) -> dict[str, Any]:
    """Constructor arguments outlast NumPyro's inner layout. They must rebuild the same pytree."""
    kind = type(distribution)
    names = set(inspect.signature(kind.__init__).parameters) - {"self", "validate_args"}
    if kind is dist.MultivariateNormal:
        names = {"loc", "scale_tril"}
    if _distribution_class(kind.__name__) is not kind or not all(
        hasattr(distribution, n) for n in names
    ):
        raise _HoldsCode
    arguments = {name: getattr(distribution, name) for name in sorted(names)}
    try:
        rebuilt = jax.tree.leaves(kind(**arguments))
    except (TypeError, ValueError) as error:
        raise _HoldsCode from error
    leaves = jax.tree.leaves(distribution)
    if len(rebuilt) != len(leaves) or not all(map(np.array_equal, rebuilt, leaves)):
        raise _HoldsCode
    return arguments


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    def each(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: _encode(field, arrays) for name, field in fields.items()}

    if isinstance(value, jax.Array | np.ndarray | np.generic):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1, "shape": arrays[-1].shape}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dist.Distribution):
        return {"distribution": type(value).__name__, "fields": each(_arguments(value))}
    if kind := schema.BY_TYPE.get(type(value)):
        fields = {name: getattr(value, attribute) for name, attribute in kind.attributes.items()}
        return {"kind": kind.name, "fields": each(fields)}
    if isinstance(value, dict):
        return {"fields": each(value)}
    if type(value) is tuple:
        return [_encode(item, arrays) for item in value]
    raise _HoldsCode


def _decode(node: Any, archive: Any, build: Build) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive, build) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = archive[f"array_{node['array']}"]
        if list(array.shape) != node.get("shape", list(array.shape)):  # Format 2 has none.
            raise ValueError(f"an array has the shape {array.shape}, not {tuple(node['shape'])}")
        return array
    fields = {name: _decode(field, archive, build) for name, field in node["fields"].items()}
    if "distribution" in node:
        distribution = _distribution_class(node["distribution"])(**fields)
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), distribution)
    return build(node["kind"], fields) if "kind" in node else fields


def _without_code(fitted: Fit, arrays: list[np.ndarray]) -> dict[str, Any]:
    """The header of a fit whose model holds code, and must be given again."""
    model = fitted.model
    plain, stored = same_model.fingerprint(model)
    with contextlib.suppress(_HoldsCode):
        _encode(without_prior := model.replaced(prior=None), [])
        stored["without prior"] = without_prior
    encoded = {
        "choices": _encode(same_model.choices(model), arrays),
        "arrays": _encode(stored, arrays),
    }
    content = _encode(dataclasses.replace(fitted, model=None), arrays)  # type: ignore[arg-type]
    return {"content": content, "model": plain | encoded}


@write.register(Draws)
@write.register(Fit)
def save(result: Draws | Fit, path: PathLike) -> None:
    if is_traced(result):
        raise InputError("A traced result cannot be saved. Return it from jax.jit, then save it.")
    if isinstance(result, Fit) and np.ndim(result.report.ok):
        raise InputError("Save a batch of fits one by one: jax.tree.map(lambda x: x[i], fits).")
    header: dict[str, Any] = {"diisjax": FORMAT}
    arrays: list[np.ndarray] = []
    try:
        header["content"] = _encode(result, arrays)
    except _HoldsCode:
        assert isinstance(result, Fit)
        arrays.clear()
        header |= _without_code(result, arrays)
    members: dict[str, Any] = {f"array_{index}": array for index, array in enumerate(arrays)}
    with write_atomically(path) as file:
        pack = np.savez_compressed if isinstance(result, Fit) else np.savez  # Draws are noise.
        pack(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **members)


def _with_model(fitted: Fit, saved: dict[str, Any], model: Any, path: PathLike) -> Fit:
    if not isinstance(model, Posterior):
        raise InputError(
            f"The fit in {path} was made with your own functions or distributions, and code is "
            "never saved. Build the model again and call load(path, model=model)."
        )

    def as_fitted(given: Posterior) -> Posterior:
        prior = dataclasses.replace(given.prior, logit=fitted.settings.coordinates == "logit")
        given = same_model.with_choices(given.replaced(prior=prior), saved["choices"])
        return same_model.checked(given, saved, path)

    as_it_was = family_of(model).as_in_format_3
    if as_it_was is None or not isinstance(model, Model):
        model = as_fitted(model)
    elif "arrays" not in saved:  # The file is of format 3 or before.
        model = as_fitted(as_it_was(model))
    else:
        try:
            model = as_fitted(model)
        except InputError:  # Such a fit may have been opened, and saved again.
            model = as_fitted(as_it_was(model))
    if isinstance(fitted.whole, Summed) and isinstance(model, Model) and model.exact_sum is None:
        raise InputError(
            f"The fit in {path} rests on a sum that misses part of this model's mass, so its draws "
            "would be wrong. Fit the model anew."
        )
    return dataclasses.replace(fitted, model=model)


def _checked(result: Draws | Fit) -> Draws | Fit:
    if isinstance(result, Draws):
        for p in result.parameters:
            values = result[p.name]
            if values.shape != (*result.shape, *p.shape) or values.dtype.kind != "f":
                raise ValueError(f"the draws of {p.name!r} do not fit their labels")
        if np.shape(result.report.ok) != result.shape[:-1]:
            raise ValueError("the draws do not fit their report")
    return result


def _read(path: PathLike) -> tuple[Any, dict[str, Any]]:
    with open(path, "rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        archive = np.load(file, allow_pickle=False) if is_archive else {}
        header = json.loads(archive["header"].tobytes()) if "header" in archive else None
        if not isinstance(header, dict) or "diisjax" not in header:
            raise InputError(f"{path} is not a diisjax file. load opens what .save() wrote.")
        if header["diisjax"] > FORMAT:
            raise InputError(
                f"{path} has format {header['diisjax']}, from a newer diisjax; this one reads up "
                f"to format {FORMAT}. Upgrade diisjax."
            )
        if header["content"]["kind"].lower() not in ("draws", "fit"):
            raise ValueError("it holds neither draws nor a fit")
        build = _BUILDERS[header["diisjax"]]
        if "model" in header:
            about = {"choices": {"fields": {}}} | header["model"]  # Format 1 made no choices.
            stored = about.keys() & {"choices", "arrays"}
            header["model"] = about | {key: _decode(about[key], archive, build) for key in stored}
        return _checked(_decode(header["content"], archive, build)), header


def load(path: PathLike, model: Posterior | None = None) -> Any:
    """Open the draws or the fit that `.save(path)` wrote.

    Code is never saved, so the fit of a `Custom` or `Density` model needs that `model` again.
    One whose data, prior or likelihood is not the fitted one is refused.
    """
    damage = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)
    try:
        result, header = _read(path)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (*damage, OSError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy or save it again."
        ) from error
    return _with_model(result, header["model"], model, path) if "model" in header else result
