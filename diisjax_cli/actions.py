"""What the commands do. Each returns the exit status."""

import contextlib
import logging
import shlex
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import jax
from jax import Array

import diisjax
from diisjax.files.readers.priors import parse_settings
from diisjax.inference.plan import check_request
from diisjax.inference.sampling import check_room_for
from diisjax.results.evidence import check_has_evidence
from diisjax.runtime import deadline
from diisjax.runtime.errors import InputError, require
from diisjax.runtime.ranks import check_launch
from diisjax.runtime.types import certain
from diisjax_cli import output
from diisjax_cli.building import build_model
from diisjax_cli.families import Request, resolved

BAD_INPUT, NOT_OK = 2, 3


def _tell(message: str) -> None:
    click.echo(f"diisjax: {output.printable(message)}", err=True)


@contextlib.contextmanager
def _notes(shown: bool) -> Iterator[None]:
    """Tell how the files were read, once that has succeeded: an error stands alone."""
    notes: list[str] = []
    handler, log = logging.Handler(), logging.getLogger("diisjax")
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


def inspect(request: Request, as_json: bool) -> int:
    try:
        with _notes(True):
            model = build_model(request)
            model.joining.warn([model])
    except InputError as error:
        _tell(f"error: {error}")
        return BAD_INPUT
    output.print_model(model, as_json)
    return 0


def _run(
    how: dict[str, Any],
    prepare: Callable[[], Any],
    work: Callable[..., Any],
    show: Callable[[Any], bool],
) -> int:
    """`prepare` reads, `work(key, prepared, settings, **options)` runs on every rank, and `show`,
    on the first, says whether the result can be trusted."""
    comm, fault, is_ok = None, None, True
    if how["cache"]:
        diisjax.use_cache()
    try:
        if how["mpi"]:
            comm = require("mpi4py.MPI", "mpi").COMM_WORLD
            require("mpi4jax", "mpi")
            check_launch(comm.size)
        with _notes(comm is None or comm.rank == 0):
            if comm is None or comm.rank == 0:
                output.check_targets(how, how["inputs"])
            settings, prepared = parse_settings(how["settings"]), prepare()
            for model in prepared.values():
                if not isinstance(model, diisjax.Fit | diisjax.Draws):
                    check_request(model, settings)
    except (InputError, ImportError) as error:
        fault = str(error)
    leads = comm is None or comm.rank == 0
    fault = fault if comm is None else next(filter(None, comm.allgather(fault)), None)

    if fault is None:
        try:
            with _notes(leads):
                warnings.simplefilter("ignore", diisjax.UntrustedWarning)  # The report is printed.
                result = work(
                    jax.random.key(how["seed"]),
                    prepared,
                    settings,
                    comm=comm,
                    progress=how["progress"],
                )
            is_ok = not leads or show(result)
        except (InputError, OSError) as error:
            fault = str(error)
    if fault and leads:
        _tell(f"error: {fault}")
    if comm is not None:
        is_ok = comm.bcast(is_ok)
        comm.Barrier()  # A launcher may end the job as soon as one rank exits with a status.
    return BAD_INPUT if fault else 0 if is_ok else NOT_OK


@contextlib.contextmanager
def _ending_softly(is_wanted: bool) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM ends the fit with what it has, and a second ends the program."""
    if not is_wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        restore()
        deadline.stop_soon()
        _tell("ending the fit, to save it. Press Ctrl-C again to lose it.")

    for number in usual:
        signal.signal(number, stop)
    try:
        yield
    finally:
        restore()


def _fit_and_draw(
    how: dict[str, Any], prepare: Callable[[], Any], fit: Callable[..., diisjax.Fit]
) -> int:
    """Each file is written as soon as its content exists, so that no later failure can lose it."""
    files = output.Files()

    def work(key: Array, prepared: Any, settings: diisjax.Settings, **options: Any) -> Any:
        (given,), comm = prepared.values(), options["comm"]
        leads = comm is None or comm.rank == 0
        check_room_for(given.model if isinstance(given, diisjax.Fit) else given, how["draws"])
        if how["evidence"]:
            check_has_evidence(given, settings)
        with _ending_softly(bool(how["save_fit"])):
            fitted = fit(key, given, settings, **options)
            files.write(leads and how["save_fit"], fitted.save)
        try:
            if deadline.was_asked():
                raise KeyboardInterrupt
            drawn = diisjax.sample(key, fitted, how["draws"], **options)
            files.write_draws(leads and how["out"], drawn)
            return (
                drawn,
                fitted,
                diisjax.evidence(key, fitted, **options) if how["evidence"] else None,
            )
        except KeyboardInterrupt:
            if how["save_fit"] and leads:
                _tell(
                    files.failures()
                    or f"saved. To carry on: diisjax refine {shlex.quote(how['save_fit'])}"
                )
            raise

    def show(result: Any) -> bool:
        drawn, fitted, found = result
        output.print_draws(drawn, how, fitted, found)
        files.write_plot(how, drawn, _tell)
        files.check()
        return bool(drawn.report.ok and (found is None or found.ok))

    return _run(how, prepare, work, show)


def sample(request: Request, **how: Any) -> int:
    how["inputs"] = request.inputs()
    return _fit_and_draw(how, lambda: {request.file: build_model(request)}, diisjax.fit)


def _load_fit(file: str) -> diisjax.Fit:
    if not isinstance(fitted := diisjax.load(file), diisjax.Fit):
        raise InputError(f"{file} holds draws, not a fit. Write one with sample --save-fit.")
    return fitted


def refine(file: str, error: float | None, max_seconds: float | None, **how: Any) -> int:
    def go_on(key: Array, fitted: diisjax.Fit, _: diisjax.Settings, **options: Any) -> diisjax.Fit:
        return diisjax.refine(key, fitted, error, max_seconds=max_seconds, **options)

    how |= {"inputs": [], "settings": (), "save_fit": how["save_fit"] or file}
    return _fit_and_draw(how, lambda: {file: _load_fit(file)}, go_on)


def _compare(how: dict[str, Any], prepare: Callable[[], Any]) -> int:
    def show(comparison: diisjax.Comparison) -> bool:
        output.print_comparison(comparison, how["as_json"], how["plot"])
        return comparison.ok

    return _run(how, prepare, diisjax.compare, show)


def compare(request: Request, **how: Any) -> int:
    varied = str(request.command.varied)

    def label(value: str | float) -> str:
        return value if isinstance(value, str) else f"{varied} {value:g}"

    each = {
        label(value): request._replace(options=request.options | {varied: value})
        for value in request.options[varied]
    }
    return _compare(
        how | {"inputs": request.inputs()},
        lambda: {name: build_model(one) for name, one in each.items()},
    )


def compare_fits(files: tuple[str, ...], **how: Any) -> int:
    return _compare(how | {"inputs": files}, lambda: {file: _load_fit(file) for file in files})


def radii(request: Request, radii: list[str], **how: Any) -> int:
    def work(key: Array, prepared: Any, settings: diisjax.Settings, **options: Any) -> Any:
        return resolved(certain(request.command.over_radii))(
            key, prepared[request.file], radii, how["draws"], settings, **options
        )

    def show(found: Any) -> bool:
        (files := output.Files()).write_draws(how["out"], found.draws)
        output.print_draws(found.draws, how, radii=found.radii)
        files.write_plot(how, found.draws, _tell)
        files.check()
        return bool(found.ok)

    how |= {"inputs": request.inputs(), "save_fit": None}
    return _run(how, lambda: {request.file: build_model(request)}, work, show)


def _on_saved(
    files: tuple[str, ...], how: dict[str, Any], act: Callable[..., bool], needs_fit: bool = True
) -> int:
    """`act(key, fits, draws)`, both by name, says whether the result can be trusted."""

    def work(key: Array, saved: dict[str, Any], _: Any, **options: Any) -> Any:
        fits = {name: one for name, one in saved.items() if isinstance(one, diisjax.Fit)}
        return (
            key,
            fits,
            saved
            | {k: diisjax.sample(key, one, how["draws"], **options) for k, one in fits.items()},
        )

    how |= {"inputs": files, "settings": (), "mpi": False}
    read = _load_fit if needs_fit else diisjax.load
    return _run(how, lambda: {file: read(file) for file in files}, work, lambda found: act(*found))


def show(files: tuple[str, ...], **how: Any) -> int:
    def act(key: Array, fits: dict[str, diisjax.Fit], draws: dict[str, diisjax.Draws]) -> bool:
        if len(draws) == 1:
            output.print_draws(draws[files[0]], how, fits.get(files[0]))
            (written := output.Files()).write_plot(how, draws[files[0]], _tell)
            written.check()
        else:
            named = dict(zip([Path(file).stem for file in draws], draws.values(), strict=True))
            table = diisjax.table(
                named if len(named) == len(draws) else draws, how["level"], how["exponentiate"]
            )
            output.print_table(table.plain_names() if how["plain_names"] else table, how)
        return all(one.report.ok for one in draws.values())

    if how["plot"] and len(files) > 1:
        raise click.UsageError("--plot takes one file.")
    return _on_saved(files, how, act, needs_fit=False)


def check(file: str, **how: Any) -> int:
    def act(key: Array, fits: dict[str, diisjax.Fit], draws: dict[str, diisjax.Draws]) -> bool:
        found = diisjax.predictive_check(
            jax.random.fold_in(key, 2), fits[file], draws[file], how["draws"]
        )
        output.print_check(found, draws[file], how)
        return bool(draws[file].report.ok)

    return _on_saved((file,), how, act)


def report(file: str, **how: Any) -> int:
    def act(key: Array, fits: dict[str, diisjax.Fit], draws: dict[str, diisjax.Draws]) -> bool:
        diisjax.write_report(key, fits[file], how["report"], draws[file], how["level"])
        click.echo(output.printable(f"Wrote {how['report']}. {draws[file].report!r}"))
        return bool(draws[file].report.ok)

    return _on_saved((file,), how, act)
