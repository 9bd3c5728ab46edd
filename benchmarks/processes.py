"""Fresh, pinned processes that report in lines of JSON."""

import json
import os
import resource
import subprocess
import sys
import time
from typing import Any


def report(**figures: Any) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps({"peak_gib": peak} | figures), flush=True)


def measure(module: str, *arguments: Any, cores: int = 1) -> dict[str, Any]:
    """All that the process reports, and as "cold" the seconds from its start to its first line."""
    available = sorted(os.sched_getaffinity(0))
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    start, figures = time.perf_counter(), dict[str, Any]()
    os.sched_setaffinity(0, available[-cores:])  # For the child to inherit.
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        os.sched_setaffinity(0, available)
        for line in process.stdout or ():
            figures = {"cold": time.perf_counter() - start} | json.loads(line) | figures
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} failed.")
    return figures
