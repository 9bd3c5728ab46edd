"""Pairs of jobs on the same single core: `python -m benchmarks.pairs [NAME...] [--cases FOLDER]`.

The pairs that name a case need the folder that holds it, laid out as `benchmarks/cases.py` says.
"""

import argparse
import functools
import importlib
import sys
from pathlib import Path
from typing import Any

from benchmarks.processes import measure, report

PAIRS = {
    "compoisson": ("own:ours compoisson 150", "own:nuts compoisson 150"),
    "kent": ("own:ours kent 100", "own:nuts kent 100"),
    "rows": ("own:ours compoisson 10000", "own:ours compoisson 1000"),
    "monks": ("networks:ours monks", "networks:theirs monks"),
    "households": ("networks:ours households", "networks:theirs households"),
    "independent": ("networks:ours independent", "networks:theirs independent"),
    "hubs": ("networks:ours hubs", "networks:theirs hubs"),
    "karate": ("networks:ours karate", "networks:theirs karate"),
    "messages": ("networks:ours messages", "networks:theirs messages"),
    "own_term": ("networks:closure own", "networks:closure built-in"),
    "ten": ("ratings:ours 10", "ratings:pseudo 10"),
    "ten_missing": ("ratings:ours 10 missing", "ratings:ours 10"),
    "ten_selected": ("ratings:ours 10 selected", "ratings:ours 10"),
    "ten_both": ("ratings:ours 10 missing selected", "ratings:ours 10"),
    "ten_halves": ("ratings:ours 10 halves", "ratings:ours 10"),
    "twenty_five": ("ratings:ours 25 missing selected", "ratings:pseudo 10"),
    "summable": ("ratings:summable 1", "ratings:ours 10"),
    "summable_groups": ("ratings:summable 2", "ratings:ours 10"),
    "mixed": ("ratings:mixed 5", "ratings:mixed 0"),
    "patterns": ("variants:patterns apart", "variants:patterns together"),
    "networks": ("networks:many 300", "networks:many 30"),
    "radii": ("variants:radii together", "variants:radii alone"),
    "adhd_18": ("variants:selected {}/adhd_18", "variants:plain {}/adhd_18"),
    "endive": ("variants:lattice {}/endive centred", "variants:lattice {}/endive plain"),
    "hydrocotyle": (
        "variants:lattice {}/hydrocotyle centred",
        "variants:lattice {}/hydrocotyle plain",
    ),
}


@functools.cache  # Several pairs share their second job.
def _measured(job: str, cases: str | None) -> dict[str, Any]:
    return measure("benchmarks.pairs", "--job", *(word.format(cases) for word in job.split()))


def main() -> None:
    if sys.argv[1:2] == ["--job"]:
        module, function = sys.argv[2].split(":")
        job = getattr(importlib.import_module(f"benchmarks.pairs.{module}"), function)
        return report(about=job(*sys.argv[3:]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of: {', '.join(PAIRS)}")
    parser.add_argument("--cases")
    given = parser.parse_args()
    at_hand = [
        k for k, jobs in PAIRS.items() if "{}" not in jobs[0] or Path(f"{given.cases}/{k}").is_dir()
    ]
    for name in given.names or at_hand:
        found = [_measured(job, given.cases) for job in PAIRS[name]]
        print(f"\n{name}: the first takes {found[0]['cold'] / found[1]['cold']:.2f} times as long")
        for job, own in zip(PAIRS[name], found, strict=True):
            print(
                f"  {job:42}{own['cold']:7.1f} s {own['peak_gib']:5.2f} GiB  {own['about']}",
                flush=True,
            )
    return None


if __name__ == "__main__":
    main()
