"""Run the tests as other processors would round, and with other seeds, and list those that fail.

Other arguments go to pytest. To repeat a failure, set the variables that are printed beside it.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from nonsmooth import _driver

Setting = dict[str, str]

# The levels of the kernels below the widest, each with OpenBLAS's name for such a processor.
OLDER_PROCESSORS = {"baseline": "Nehalem", "avx2": "Haswell"}
FAILURE = re.compile(r"^(?:FAILED|ERROR) (.+?)(?: - .*)?$", re.MULTILINE)


def roundings() -> Iterator[Setting]:
    """This processor; then each lower level of the kernels, alone and with NumPy to match."""
    yield {}
    if platform.machine() not in ("x86_64", "AMD64"):
        return
    found = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    for level, core in list(OLDER_PROCESSORS.items())[: max(_driver.kernel_level(), 1)]:
        absent = [name for name in found if level == "baseline" or re.search("512|V4", name)]
        kernels = {"NONSMOOTH_KERNELS": level}
        yield kernels
        yield kernels | {"OPENBLAS_CORETYPE": core, "NPY_DISABLE_CPU_FEATURES": ",".join(absent)}


def failures(setting: Setting, arguments: list[str]) -> list[str]:
    command = [sys.executable, "-m", "pytest", "--quiet", "--tb=no", "-rfE", "--color=no"]
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ, **setting}
    run = subprocess.run([*command, *arguments], env=environment, capture_output=True, text=True)
    print(f"{spelt(setting)}: {(run.stdout + run.stderr).strip().splitlines()[-1]}", flush=True)
    unnamed = [f"pytest itself, with status {run.returncode}"] if run.returncode else []
    return FAILURE.findall(run.stdout) or unnamed


def spelt(setting: Setting) -> str:
    return " ".join(f"{name}={value}" for name, value in setting.items()) or "native"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--seeds", type=int, default=50, help="how many other seeds (default: 50)")
    parser.add_argument("--only-seeds", action="store_true", help="leave the rounding as it is")
    chosen, arguments = parser.parse_known_args()
    settings = [] if chosen.only_seeds else list(roundings())
    settings += [{"TEST_SEED": str(seed + 1)} for seed in range(chosen.seeds)]

    failed = defaultdict(list)
    for setting in settings:
        for test in failures(setting, arguments):
            failed[test].append(spelt(setting))
    for test, where in sorted(failed.items()):
        print(f"\n{test} fails in {len(where)} of {len(settings)} runs:", *where, sep="\n    ")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
