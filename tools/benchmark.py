"""Print the figures of docs/internals/performance.md, measured on one thread.

Usage: python tools/benchmark.py [NAME ...], for the files tools/benchmarks/NAME.py; all by default.
"""

import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent / "benchmarks"
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
PROGRAM = "import {0}; print({0}.__doc__.splitlines()[0], flush=True); {0}.main()"


def main(wanted: list[str]) -> int:
    names = sorted(file.stem for file in FOLDER.glob("*.py") if "\ndef main(" in file.read_text())
    if unknown := set(wanted) - set(names):
        sys.exit(f"no benchmark is named {min(unknown)}; there are {', '.join(names)}")
    failed = False
    for name in wanted or names:
        # A process for each, so that one's memory and caches do not count against the next.
        command = [sys.executable, "-c", PROGRAM.format(name)]
        failed |= subprocess.run(command, cwd=FOLDER, env=os.environ | ONE_THREAD).returncode != 0
        print()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
