"""The paper's experiments, with its settings over several keys and with the defaults."""

import argparse
import time
import warnings
from typing import Any

import jax
import numpy as np

import diisjax
from examples.experiments import EXPERIMENTS

_DRAWS = 10_000


def _run(label: str, seed: int, model: Any, settings: Any, laws: dict[str, Any]) -> None:
    start = time.perf_counter()
    draws = jax.block_until_ready(diisjax.sample(jax.random.key(seed), model, _DRAWS, settings))
    taken, report = time.perf_counter() - start, draws.report
    error = np.max([laws[column].distance(x) for column, x in draws.columns().items()])
    faults = ", ".join(line.split(":")[0] for line in report.message.splitlines())
    moves = report.moves or report.cost * _DRAWS
    figures = f"{seed:4}{error:10.3f}{report.annuli:8}{moves:10.2g}{taken:9.0f}"
    print(f"{label:22}{figures}  {faults}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--keys", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore", diisjax.UntrustedWarning)
    print(f"{'experiment':22} key cdf error  annuli     moves  seconds  report")
    for name in given.names or EXPERIMENTS:
        model, laws = EXPERIMENTS[name](np.random.default_rng(0))
        _run(f"{name}, default", 0, model, None, laws)
        for seed in range(given.keys):
            _run(f"{name}, paper", seed, model, diisjax.paper_settings(model), laws)


if __name__ == "__main__":
    main()
