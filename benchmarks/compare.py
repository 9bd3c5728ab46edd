"""diisjax beside its peer, for 10,000 draws, each in a new process on the same single core."""

import argparse
import compileall
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.processes import measure

_DRAWS = 10_000
_OURS, _THEIRS = "benchmarks.run_diisjax", "benchmarks.run_peer"
_COMPILING_MATTERS = 15  # Below so many seconds, new processes are timed apart, and with the cache.


def _reference(folder: Path, ours: dict[str, Any]) -> dict[str, Any]:
    """The case's own means and sds if it has them; else those of the draws from diisjax."""
    mean, covariance = np.array(ours["mean"]), np.array(ours["covariance"])
    if (folder / "reference.json").exists():
        known = json.loads((folder / "reference.json").read_text())
        mean, sd = (np.array(known[name][: len(mean)]) for name in ("mean", "sd"))
        ratio = sd / np.sqrt(np.diagonal(covariance))
        covariance = covariance * np.outer(ratio, ratio)
    return {"names": ours["names"], "mean": mean.tolist(), "covariance": covariance.tolist()}


def compare(folder: Path, scratch: Path, budget: float, evidence: bool) -> None:
    ours = measure(_OURS, folder, _DRAWS, "--warm", *["--evidence"] * evidence)
    print(f"\n{folder.name}: ok {ours['ok']}, {ours['sampler']}, peak {ours['peak_gib']:.2f} GiB")
    if ours["cold"] < _COMPILING_MATTERS:
        ours["cold"] = measure(_OURS, folder, _DRAWS)["cold"]
        for _ in range(2):  # The first fills the cache.
            ours["cached"] = measure(_OURS, folder, _DRAWS, "--cache", scratch / "cache")["cold"]
    request = scratch / "request.json"
    request.write_text(json.dumps(_reference(folder, ours) | {"budget": budget}))
    peer = measure(_THEIRS, folder, request)
    print(f"  peer: {peer['about']}")
    rows = {
        "cold": ("new process", peer["cold"]),
        "cached": ("with the cache", peer["cold"]),
        "warm": ("new fit and draws", 0),
        "further": ("further draws", 0),
    }
    for name, (title, start_up) in rows.items():
        if name in ours:
            theirs = peer.get("seconds", np.nan) + start_up
            ratio = f"{theirs / ours[name]:8.4g} times its speed"
            print(f"  {title:18} {ours[name]:8.3g} s, peer {theirs:8.4g} s: {ratio}")
    if "updates" in ours:
        rates = ours["updates"] / 1e6, peer.get("updates", np.nan) / 1e6
        print("  million updates a second: {:.3g}, peer {:.3g}".format(*rates))
    if evidence:
        print(f"  evidence takes {ours['evidence']:.2f} times the fit, both with compilation")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="cases; by default, simulated ones")
    parser.add_argument("--budget", type=float, default=30, help="seconds for each run of the peer")
    parser.add_argument("--evidence", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    # As pip does for both sides. An editable install may lack it.
    compileall.compile_dir(Path(__file__).parent.parent / "diisjax", quiet=1)
    with tempfile.TemporaryDirectory() as root:
        if not given.folders:
            from benchmarks import simulated

            given.folders = simulated.standard(Path(root))
        for folder in given.folders:
            compare(folder, Path(root), given.budget, given.evidence)


if __name__ == "__main__":
    main()
