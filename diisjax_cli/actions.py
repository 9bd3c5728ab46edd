"""What `sample` and `inspect` do. Each returns the exit status."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax

import diisjax
from diisjax.runtime.errors import InputError, require
from diisjax.inference.plan import check_request
from diisjax.files.readers.priors import parse_priors, parse_settings
from diisjax_cli import output
from diisjax_cli.families import Family

BAD_INPUT, NOT_OK = 2, 3


class Request(NamedTuple):
    family: Family
    file: str
    priors: tuple[str, ...]
    reading: dict[str, Any]
    options: dict[str, Any]

    def model(self) -> Any:
        return self.family.build(self.file, parse_priors(self.priors), self.reading, **self.options)

    def inputs(self) -> list[str]:
        files = [self.file, self.options.get("nodes"), self.options.get("graph")]
        return [*filter(None, files), *(file for _, file in self.options.get("edge_covariate", ()))]


def _tell(message: str) -> None:
    click.echo(f"diisjax: {output.printable(message)}", err=True)


@contextlib.contextmanager
def _notes(shown: bool) -> Iterator[None]:
    """Tell how the files were read, once that has succeeded: an error stands alone."""
    notes: list[str] = []
    handler, log = logging.Handler(), logging.getLogger("diisjax.readers")
    handler.emit = lambda record: notes.append(record.getMessage())  # type: ignore[method-assign]
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", diisjax.InputWarning)
            yield
    finally:
        log.removeHandler(handler)
    for note in (
        dict.fromkeys(notes + [f"warning: {one.message}" for one in caught]) if shown else ()
    ):
        _tell(note)


def _use_cache() -> None:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "diisjax")
    with contextlib.suppress(OSError):  # Without a cache the run is only slower.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def inspect(request: Request, as_json: bool) -> int:
    try:
        with _notes(True):
            model = request.model()
    except InputError as error:
        _tell(f"error: {error}")
        return BAD_INPUT
    output.print_model(model, as_json)
    return 0


def sample(
    request: Request, *, draws: int, seed: int, out: str | None, plot: str | None, **how: Any
) -> int:
    comm, fault = None, None
    if how["cache"]:
        _use_cache()
    try:
        if how["mpi"]:
            comm = require("mpi4py.MPI", "mpi").COMM_WORLD
            require("mpi4jax", "mpi")
        with _notes(comm is None or comm.rank == 0):
            if comm is None or comm.rank == 0:
                output.check_targets(out, plot, request.inputs())
            settings, model = parse_settings(how["settings"]), request.model()
            check_request(model, settings)
    except (InputError, ImportError) as error:
        fault = str(error)
    leads = comm is None or comm.rank == 0
    fault = fault if comm is None else next(filter(None, comm.allgather(fault)), None)

    if fault is None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", diisjax.UntrustedWarning)  # The report is printed.
                result = diisjax.sample(
                    jax.random.key(seed),
                    model,
                    draws,
                    settings,
                    comm=comm,
                    progress=how["progress"],
                )
            if leads:
                output.write(result, out, plot, _tell)
                output.print_draws(result, how["as_json"])
        except (InputError, OSError) as error:
            fault = str(error)
    if fault and leads:
        _tell(f"error: {fault}")
    if comm is not None:
        comm.Barrier()  # A launcher may end the job as soon as one rank exits with a status.
    return BAD_INPUT if fault else 0 if result.report.ok else NOT_OK
