"""Each job runs in a new process.

So its first call compiles, its peak memory is its own, and a crash or a hang costs only one row.
The parent never touches the device, of which the job needs all.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

from jaxdeim.core.types import Record

_PATIENCE = 4  # A job may take so many times its even share of the time that is left.


def ask_worker(*arguments: str, seconds: float) -> Record:
    """The answer of `python -m jaxdeim.bench`, or the "failure" that kept it from giving one."""
    # Users run float32, and their first call finds no compiled program.
    settings = {"JAX_ENABLE_X64": "0", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    environment = os.environ | settings | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", "jaxdeim.bench", *arguments]
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, errors="replace", timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"stopped after {seconds:.0f} s"}
    if done.returncode:
        lines = [line for line in done.stderr.splitlines() if "Error" in line.partition(":")[0]]
        return {"failure": lines[-1] if lines else f"its process ended with {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])


def run_jobs(names: Sequence[str], entries: int, deadline: float) -> Iterator[Record]:
    """Yield each job's row as it ends. All end before `time.monotonic` reaches the `deadline`."""
    for done, name in enumerate(names):
        left = max(deadline - time.monotonic(), 0)
        allowed = min(_PATIENCE * left / (len(names) - done), left)
        yield {"job": name, "result": "FAILED"} | ask_worker(name, str(entries), seconds=allowed)
