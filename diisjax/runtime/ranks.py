"""A communicator of MPI ranks, and the guards that end a broken job rather than let it hang."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.errors import InputError, require
from diisjax.runtime.rng import Key
from diisjax.runtime.staging import is_eager, numpy_for, on_host, stage
from diisjax.runtime.types import Bools, Flag, Floats, MpiCommunicator

_LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
# Slurm's own count is that of the job step, which is set under srun but not in a batch script.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_DIFFERENT = (
    "The ranks were given different {}. Every rank must make the same call, with the same key, "
    "data and settings; comm.bcast can share them."
)


def _abort(comm: MpiCommunicator, reason: str) -> NoReturn:
    print(f"diisjax: ending the job from rank {comm.rank}. {reason}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # The launcher drops output that it has not yet read.
    comm.Abort(1)
    raise SystemExit(1)


def abort_on_uncaught_errors() -> None:
    """Under an MPI launcher, make an uncaught exception end every rank.

    Otherwise the failed rank waits in MPI_Finalize while the others wait for it.
    """
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
            _abort(mpi.COMM_WORLD, "It raised the exception above.")

    sys.excepthook = report_and_abort


def check_launch(world_size: int) -> None:
    """A launcher that cannot talk to the MPI library starts every task as a job of its own."""
    name = next((name for name in _TASK_COUNTS if os.environ.get(name, "").isdigit()), None)
    if name is not None and int(os.environ[name]) != world_size:
        raise InputError(
            f"The launcher started {os.environ[name]} tasks ({name}), but MPI sees {world_size}, "
            "so they would not share the work. Start the job with the mpiexec of the MPI that "
            "mpi4py uses, or with the matching plugin: srun --mpi=pmix for Open MPI 5."
        )


@functools.cache
def _clone_slot() -> int:
    from mpi4py import MPI

    return int(MPI.Comm.Create_keyval())


def _clone(comm: MpiCommunicator) -> MpiCommunicator:
    """mpi4jax's calls are not ordered with mpi4py's, so each needs a communicator of its own.

    MPI keeps the clone with the original, so later calls find their compiled code again.
    """
    if comm.Get_attr(_clone_slot()) is None:
        _wait_for_all(comm)
        comm.Set_attr(_clone_slot(), comm.Clone())
    return comm.Get_attr(_clone_slot())


def _wait_for_all(comm: MpiCommunicator) -> None:
    """A rank that left without an exception, or caught one, never arrives."""
    limit = float(os.environ.get("DIISJAX_MPI_TIMEOUT", "600"))
    jax.effects_barrier()
    arrival, deadline = comm.Ibarrier(), time.monotonic() + limit
    while not arrival.Test():
        if time.monotonic() > deadline:
            raise TimeoutError(
                f"Some rank did not make this call within {limit:g} s. If it is only slow, "
                "raise the environment variable DIISJAX_MPI_TIMEOUT."
            )
        time.sleep(0.001)


def _digest(*parts: bytes | memoryview) -> np.uint64:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return np.uint64(int.from_bytes(digest.digest()[:8]))


def _checksum(leaf: Array) -> Array:
    words = lax.bitcast_convert_type(jnp.asarray(leaf, float), jnp.uint64).ravel()
    return rng.fold_in(jnp.arange(len(words), dtype=jnp.uint64), words).sum()


@stage("communicator", "operation")
def _reduce(communicator: "Ranks", values: Floats, operation: str) -> Floats:
    import mpi4jax
    from mpi4py import MPI

    op = getattr(MPI, operation)
    return jax.tree.map(
        lambda leaf: mpi4jax.allreduce(leaf, op=op, comm=communicator.clone), values
    )


@dataclasses.dataclass(frozen=True)
class Ranks(Communicator):
    comm: MpiCommunicator = dataclasses.field(default=None, compare=False)
    clone: MpiCommunicator = dataclasses.field(default=None, compare=False)
    identity: int = 0  # Communicators cannot be hashed. jit's cache keeps this one alive.

    @classmethod
    @contextlib.contextmanager
    def joined(cls, comm: MpiCommunicator) -> Iterator["Ranks"]:
        mpi = require("mpi4py.MPI", "mpi")
        require("mpi4jax", "mpi")
        if not isinstance(comm, mpi.Intracomm):
            raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
        check_launch(mpi.COMM_WORLD.size)
        try:
            clone = _clone(comm)
            yield cls(comm.rank, comm.size, comm, clone, id(clone))
        except BaseException:
            if comm.size > 1:
                _abort(comm, traceback.format_exc())
            raise

    def total(self, tree: PyTree) -> PyTree:
        return _reduce(self, tree, "SUM")

    def agree(self, flag: Flag) -> Flag:
        return on_host(_reduce(self, numpy_for(flag).asarray(flag, np.int32), "MAX")) > 0

    def pool_audits(self, totals: Floats, worst: Floats) -> tuple[Floats, Floats]:
        return on_host((self.total(totals), _reduce(self, worst, "MAX")))

    def check_same(self, key: Key, model: PyTree, static: PyTree) -> Key:
        leaves = jax.tree.leaves(model)
        layout = _digest(repr((type(model).__name__, list(map(np.shape, leaves)), static)).encode())
        if is_eager(key, model):
            _wait_for_all(self.comm)
            values = _digest(*(np.ravel(np.asarray(leaf)).view(np.uint8).data for leaf in leaves))
            mine = {"keys": key, "sizes or settings": layout, "data or priors": values}
            everyone = self.comm.allgather(mine)
            if wrong := [name for name in mine if any(one[name] != mine[name] for one in everyone)]:
                raise InputError(_DIFFERENT.format(wrong[0]))
            return key
        mine = rng.fold_in(key, layout, *map(_checksum, leaves))
        differ = _reduce(self, mine, "BOR") != _reduce(self, mine, "BAND")

        def check(differ: Bools) -> Any:
            if differ:
                _abort(self.comm, _DIFFERENT.format("keys, data or settings"))
            return np.uint32(0)

        # All later work needs the key, so none starts before the check.
        return key + jax.pure_callback(check, np.uint32(0), differ, vmap_method="sequential")
