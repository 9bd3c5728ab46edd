"""One MPI job: `python -m benchmarks.mpi_job CASE DRAWS`."""

import argparse
import hashlib
import operator
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from mpi4py import MPI

import diisjax
from benchmarks import cases
from benchmarks.processes import report
from benchmarks.run_diisjax import seconds
from diisjax.runtime import blocks
from diisjax.samplers import filling


class Clock:
    """Seconds spent on tracing and compiling, and on blocks."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []
        self.acting = self.alone = self.together = 0.0
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        self.spans += [(start_time, end_time)] * ("/compile/" in event)

    @property
    def compiling(self) -> float:
        total = reached = 0.0
        for start, end in sorted(self.spans):  # They may be nested.
            total, reached = total + max(0, end - max(start, reached)), max(reached, end)
        return total

    def act_as(self, cores: int) -> None:
        share = blocks._share
        filling.BLOCKS_PER_WRITE = cores  # As a real communicator would take its blocks of draws.

        def in_turn(
            work: Any, slots: int, communicator: Any, args: Any, span: Any, turn: Any
        ) -> Any:
            if communicator == blocks.ALONE or not blocks.is_eager(args, span):
                return share(work, slots, communicator, args, span, turn)

            def own(rank: int) -> Any:
                turn = (*np.array([rank, cores]),)
                return jax.device_get(share(work, slots, communicator, args, span, turn))

            def add(part: Any) -> None:
                """At once, since all the ranks' results would not fit in one machine's memory."""
                jax.tree.map(operator.iadd, total, part)

            total = jax.tree.map(np.array, own(int(span[1])))  # Compiles, and does no block.
            idle = self.take_turns(own, int(span[1]), cores, add)
            self.acting += idle
            return total

        def by_members(do: Callable[[slice], None], count: int, _: object) -> None:
            self.take_turns(lambda rank: do(slice(rank, count, cores)), count, cores)

        blocks._share, blocks._by_members = in_turn, by_members  # type: ignore[assignment]

    def take_turns(
        self,
        do: Callable[[int], object],
        count: int,
        cores: int,
        keep: Callable[[object], None] = lambda result: None,
    ) -> float:
        """Gives the overhead of a call, as rank number `count` shows it, which has no block."""
        start = time.perf_counter()
        overhead = min(seconds(do, count)[0] for _ in range(3))
        times = []
        for rank in range(min(cores, count)):
            taken, result = seconds(do, rank)
            times.append(taken - overhead)
            keep(result)
        # A share that was merely interrupted must not count as the slowest, so that is timed twice.
        retimed = set()
        while times and (rank := int(np.argmax(times))) not in retimed:
            times[rank] = min(times[rank], seconds(do, rank)[0] - overhead)
            retimed.add(rank)
        self.acting += time.perf_counter() - start
        self.alone += overhead + sum(times)
        self.together += overhead + max(times, default=0)
        return overhead


def main(case: str, n: int, cores: int | None, error: float | None) -> None:
    comm, clock, importing = MPI.COMM_WORLD, Clock(), time.process_time()
    patches = np.random.default_rng(0).random((10, 10)) < 0.5
    small = diisjax.models.Ising(patches | np.roll(patches, 1, 0))
    model = small if case == "small" else cases.read(Path(case)).model()
    if cores:
        clock.act_as(cores)
    clock.spans.clear()
    key, settings = jax.random.key(0), diisjax.Settings(error=error)
    taken, draws = seconds(lambda: diisjax.sample(key, model, n, settings, comm=comm))
    digest = hashlib.sha256(np.column_stack([*draws.columns().values()]).tobytes()).hexdigest()[:16]
    if everyone := comm.gather((digest, socket.gethostname())):
        digests, hosts = (sorted(set(column)) for column in zip(*everyone, strict=True))
        rest = taken - clock.compiling - clock.acting
        times = {"seconds": rest + clock.alone, "projected": rest + clock.together, "serial": rest}
        times["importing"] = importing
        report(digests=digests, hosts=hosts, ok=draws.report.ok, compiling=clock.compiling, **times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help='a folder, or "small"')
    parser.add_argument("n", type=int, metavar="draws")
    parser.add_argument(
        "--cores", type=int, help="do in turn, and time, the share of each of these"
    )
    parser.add_argument("--error", type=float, help="as in Settings")
    main(**vars(parser.parse_args()))
