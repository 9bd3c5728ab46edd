"""What each low-level trick gains on one core. One that gains under 10% should go."""

import sys
import tempfile
import time
from pathlib import Path

import jax

import diisjax
from benchmarks import cases, simulated
from benchmarks.processes import measure, report
from benchmarks.run_diisjax import seconds
from diisjax.runtime import elementary

# For each trick: the data on which it matters most, and the figure that it improves.
_ROWS = {
    "exponential": ("lattice", "further"),
    "softplus": ("image", "further"),
    "cache": ("lattice", "cold"),
}
_REPEATS = 3


def _job(folder: Path, without: str, cache: str) -> None:
    if without == "exponential":
        elementary._decay = jax.numpy.exp  # type: ignore[assignment]
    if without == "softplus":
        elementary._softplus = jax.nn.softplus  # type: ignore[assignment]
    if without != "cache":
        diisjax.use_cache(cache)
    key = jax.random.key(0)
    fitted = diisjax.fit(key, cases.read(folder).model())
    seconds(diisjax.sample, key, fitted, 10_000)
    report()
    times, start = list[float](), time.perf_counter()
    while time.perf_counter() < start + 1:
        times.append(seconds(diisjax.sample, key, fitted, 10_000)[0])
    report(further=min(times))


def main() -> None:
    if sys.argv[1:2] == ["--job"]:
        return _job(Path(sys.argv[2]), *sys.argv[3:])
    with tempfile.TemporaryDirectory() as root:
        folders = {
            "lattice": simulated.lattice(Path(root), (10, 10)),
            "image": simulated.image(Path(root), 24, 3),
        }
        for trick, (data, figure) in _ROWS.items():
            # Each side has a cache of its own, which its first run fills.
            jobs = [("--job", folders[data], side, Path(root, side)) for side in (trick, "none")]
            runs = [[measure("benchmarks.tricks", *job) for job in jobs] for _ in range(_REPEATS)]
            without, with_it = (min(run[k][figure] for run in runs) for k in (0, 1))
            print(f"{trick}: {without / with_it:.2f} times as long without it ({data}, {figure})")
    return None


if __name__ == "__main__":
    main()
