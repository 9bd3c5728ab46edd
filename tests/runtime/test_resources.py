"""Interrupts, progress, memory and devices."""

import signal
import sys
import threading
import time

import jax
import numpy as np
import pytest

import diisjax
from diisjax import InputError, models
from diisjax.runtime import blocks, cache, devices, memory, progress, threads
from diisjax.runtime.staging import stage
from tests.helpers import KEY, run


def slow_blocks(done):
    def spans(own):
        time.sleep(0.05 * (own.stop - own.start))
        done.extend(range(own.start, own.stop))

    return spans


def test_an_interrupt_leaves_the_other_blocks_undone():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        threads.in_threads(slow_blocks(done := []), 1000)
    threads.in_threads(slow_blocks(later := []), 3)
    assert sorted(later) == [0, 1, 2]
    assert len(done) < 200


def test_progress_moves_within_a_step(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_PAUSE", 0)
    monkeypatch.setattr(threads, "_SPAN_SECONDS", 0.05)
    with progress.Progress(True) as shown:
        shown.show("working")
        threads.in_threads(slow_blocks([]), 20)
    assert "diisjax: working: " in capsys.readouterr().err


def counted(block, step, state):
    return state.sum() + block, state + step


def test_each_state_stays_with_the_member_that_has_its_block():
    states = np.arange(10.0).reshape(5, 2)

    def run(communicator, states=states):
        return blocks.map_with_states(counted, (np.float64(1),), states, communicator)

    for sums, moved in (run(blocks.ALONE), jax.jit(lambda own: run(blocks.ALONE, own))(states)):
        np.testing.assert_array_equal(sums, states.sum(1) + range(5))
        np.testing.assert_array_equal(moved, states + 1)
    is_own = np.arange(5) % 2
    np.testing.assert_array_equal(run(blocks.Communicator(1, 2))[1], (states + 1) * is_own[:, None])


def test_draws_that_cannot_fit_are_refused_before_the_fit():
    with pytest.raises(InputError, match="GiB"):
        diisjax.sample(KEY, models.Ising(np.eye(3)), 10**14)


@pytest.mark.slow
def test_old_code_is_let_go(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(len(cleared)))
    monkeypatch.setattr(memory, "_shapes", set())
    for size in [*range(100), *[99] * 100]:
        memory.make_room_for(size)
    assert len(cleared) == 4


@pytest.mark.slow
def test_workers_have_float64_when_only_the_caller_does():
    script = """
import jax, diisjax
jax.config.update("jax_enable_x64", False)
with jax.enable_x64(True):
    model = diisjax.models.Density(lambda p: -p["x"] ** 2 / 2, {"x": 0.0})
    assert abs(diisjax.sample(jax.random.key(0), model, 20_000)["x"].std() - 1) < 0.02
"""
    assert (done := run(sys.executable, "-c", script, PJRT_NPROC=2)).returncode == 0, done.stderr


@pytest.mark.slow
def test_the_cache_beside_jaxs_own_and_a_second_device(tmp_path):
    script = """
import jax, numpy as np, diisjax
from diisjax.runtime.staging import stage
from diisjax.samplers.transport import affine
diisjax.use_cache()
assert affine(np.ones(2), 4 * np.eye(2)).scale[0] == 2
assert affine(jax.device_put(np.ones(2), jax.devices()[1]), 4 * np.eye(2)).scale[0] == 2
"""
    environment = {
        "JAX_COMPILATION_CACHE_DIR": tmp_path,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
        "JAX_NUM_CPU_DEVICES": 2,
    }
    for turn in range(3):
        assert (done := run(sys.executable, "-c", script, **environment)).returncode == 0, (
            done.stderr
        )
        for entry in tmp_path.glob("*.stage") if turn == 0 else ():
            entry.unlink()


def test_a_function_with_no_module_is_not_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    double = eval("lambda x: 2 * x", {})
    assert stage("f")(lambda f, x: f(x))(double, np.ones(1)) == 2
    with pytest.raises(cache._Unnamable):
        cache._named(double)


def test_work_leaves_an_accelerator_unless_the_user_chose_it(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with devices.kept():
        assert jax.config.jax_default_device.platform == "cpu"
    with jax.default_device("cpu"):
        assert not devices.is_diverted()
