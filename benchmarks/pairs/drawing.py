"""10,000 draws, and a few words on them."""

from collections.abc import Mapping

import jax
import numpy as np


def in_brief(columns: Mapping[str, np.ndarray]) -> str:
    return ", ".join(
        f"{np.mean(own):.2f} ({np.std(own):.2f})" for own in list(columns.values())[:6]
    )


def drawn(model: object) -> str:
    import diisjax

    draws = diisjax.sample(jax.random.key(0), model, 10_000)  # type: ignore[arg-type]
    return f"{draws.report.message}: {in_brief(draws.columns())}"
