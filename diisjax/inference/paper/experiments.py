"""The settings of S. Bhattacharya, "IID Sampling from Doubly Intractable Distributions".

Its four experiments share most of their choices. Each adds its own annuli, and some change more.
"""

from typing import Any

from diisjax.inference.paper.values import TMCMC, Ball, Radii
from diisjax.inference.settings import Settings
from diisjax.runtime.errors import InputError

_COMMON: dict[str, Any] = {
    "importance_samples": 10_000,
    "design": Ball(radius=1.0, points=100),
    "coordinates": "logit",
    "mean": "linear",
    "length_scales": 1.0,
    "tmcmc": TMCMC(),
    "transport": "affine",
    "annulus_points": 5000,
    "proposal": "uniform",
    "chain": "split",
    "bound_margin": 1.001,  # The paper's eta_i is only said to be small.
}
# The `max_cost` of the split chain. The paper has no limit, and its uniform proposals need more
# moves than the default allows. With none, a hopeless case would never end.
_SPLIT_MAX_COST = 20_000.0
_EXPERIMENTS: dict[str, dict[str, Any]] = {
    "NormalGamma": {"importance_samples": 1000, "radii": Radii(2.3, 0.02, 100)},
    "Ising": {"radii": Radii(2.5, 0.02, 100)},
    "Strauss": {"radii": Radii(3.0, 0.05, 15)},
    "AutologisticChain": {
        "design": Ball(radius=2.0, points=500),
        "tmcmc": TMCMC(multiplicative=True),
        "radii": Radii(5.0, 0.0005, 10_000),
        "diffeomorphism": 0.01,
    },
}


def paper_settings(model: object, *only: str) -> Settings:
    """The paper's settings for its experiment with this model.

    With names of settings, such as `paper_settings(model, "design")`, only those are the paper's
    and the rest keep their defaults. "chain" also raises `max_cost`.
    """
    if type(model).__name__ not in _EXPERIMENTS:
        known = ", ".join(_EXPERIMENTS)
        raise InputError(f"The paper has no experiment with {type(model).__name__}, only {known}.")
    choices: dict[str, Any] = (
        {"diffeomorphism": None} | _COMMON | _EXPERIMENTS[type(model).__name__]
    )
    if unknown := [name for name in only if name not in choices]:
        raise InputError(f"{unknown[0]!r} is not one of the paper's choices: {', '.join(choices)}.")
    chosen = {name: choices[name] for name in only or choices}
    if "chain" in chosen:
        chosen["max_cost"] = _SPLIT_MAX_COST
    return Settings(**chosen)
