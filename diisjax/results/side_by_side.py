"""Several models in one table."""

from collections.abc import Mapping

from diisjax.inference.draws import Draws
from diisjax.inputs.checks import whole_number
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import Table, interval_of


def table(
    models: Mapping[str, Draws], level: float = 0.95, exponentiate: bool = False, digits: int = 2
) -> Table:
    """A column for each model, with each parameter's posterior mean and central interval.

    Args:
        models: the draws of each, by name.
        level: of the intervals.
        exponentiate: as in `Draws.summary`. The cells then hold medians, which exp() preserves.
        digits: decimals; a parameter whose sd would not show gets more.
    """
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(one, Draws) for one in models.values())
    ):
        raise InputError("table takes a dict from each model's name to its draws.")
    centre, digits = "50%" if exponentiate else "mean", whole_number("digits", digits, 0)

    def cell(row: dict[str, float]) -> str:
        places = next((k for k in range(digits, 12) if not 0 < row["sd"] < 0.5 * 10**-k), 12)
        return "{:.{k}f} [{:.{k}f}, {:.{k}f}]".format(
            *(row[k] for k in (centre, *interval_of(level))), k=places
        )

    each = {
        str(name): {
            row: cell(own) for row, own in draws.summary(level, exponentiate).to_dict().items()
        }
        for name, draws in models.items()
    }
    rows = list(dict.fromkeys(row for cells in each.values() for row in cells))
    columns = {
        name: [*(cells.get(row, "") for row in rows), "ok" if draws.report.ok else "NOT ok"]
        for (name, cells), draws in zip(each.items(), models.values(), strict=True)
    }
    what = "medians of exp(parameter)" if exponentiate else "means"
    return Table(
        [*rows, "report"], columns, f"Posterior {what}, with central {100 * level:g}% intervals."
    )
