"""One measurement in a process of its own. `processes` starts it, and reads its last line."""

import json
import sys

from jaxdeim.bench.catalogue import JOBS
from jaxdeim.bench.machine import describe_machine
from jaxdeim.bench.measuring import measure

if __name__ == "__main__":
    if sys.argv[1:]:
        name, entries = sys.argv[1:]
        print(json.dumps(measure(JOBS[name](int(entries)))))
    else:
        print(json.dumps(describe_machine()))
