"""diisjax beside its peer, for 10,000 draws, each in a new process on the same single core."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.processes import measure
from benchmarks.run_peer import LENGTHS


def _reference(folder: Path, ours: dict[str, Any]) -> dict[str, Any]:
    """The case's own means and sds if it has them; else those of 100,000 draws from diisjax."""
    mean, covariance = np.array(ours["mean"]), np.array(ours["covariance"])
    if (folder / "reference.json").exists():
        known = json.loads((folder / "reference.json").read_text())
        mean, sd = (np.array(known[name][: len(mean)]) for name in ("mean", "sd"))
        ratio = sd / np.sqrt(np.diagonal(covariance))
        covariance = covariance * np.outer(ratio, ratio)
    return {"mean": mean.tolist(), "covariance": covariance.tolist()}


def _median_cold(first: dict[str, Any], module: str, *arguments: Any) -> float:
    return float(
        np.median([first["cold"], *(measure(module, *arguments)["cold"] for _ in range(2))])
    )


def compare(folder: Path, budget: float) -> None:
    ours = measure("benchmarks.run_diisjax", folder, 10_000, "--warm")
    print(f"\n{folder.name}: report ok: {ours['ok']}, peak {ours['peak_gib']:.2f} GiB")
    print(
        "  stages (ms):", ", ".join(f"{name} {1e3 * t:.0f}" for name, t in ours["stages"].items())
    )
    if ours["cold"] < 30:
        ours["cold"] = _median_cold(ours, "benchmarks.run_diisjax", folder, 10_000)
    rows = {
        "new process": ours["cold"],
        "new fit and draws": ours["warm"],
        "further draws": ours["further"],
    }
    if cases.read(folder).kind not in LENGTHS:
        print(
            "  no peer; seconds:",
            ", ".join(f"{name} {t:.3g}" for name, t in rows.items()),
            flush=True,
        )
        return
    reference = _reference(folder, ours)
    peer = measure("benchmarks.run_peer", folder, json.dumps(reference | {"budget": budget}))
    peer["cold"] = _median_cold(peer, "benchmarks.run_peer", folder, json.dumps(reference))
    print(
        f"  peer: auxiliary length {peer['length']}, matches: {peer['matches']} "
        f"(mean {peer['errors'][0]:.3f}, sd {peer['errors'][1]:.3f}, "
        f"from {peer['effective']:.0f} effective draws)"
    )
    for name, taken in rows.items():
        theirs = peer["seconds"] + peer["cold"] * (name == "new process")
        print(
            f"  {name:18} {taken:8.3g} s, peer {theirs:8.4g} s: "
            f"{theirs / taken:8.4g} times its speed"
        )
    if ours["updates"]:
        print(
            f"  million spin updates a second: {ours['updates'] / 1e6:.0f}, "
            f"peer {peer['updates'] / 1e6:.0f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="cases; by default, simulated ones")
    parser.add_argument("--budget", type=float, default=30, help="seconds for each run of the peer")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        for folder in arguments.folders or cases.standard(Path(root)):
            compare(folder, arguments.budget)


if __name__ == "__main__":
    main()
