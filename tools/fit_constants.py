"""Refit a method's table of constants, for the fewest evaluations to a true success.

Usage: .venv/bin/python tools/fit_constants.py [--table FILE] [--method NAME] [--trials N] [--write]

A line `real(wp), parameter :: name = 0.5_wp  ! 0.1 to 2` of the table takes part. Each trial
changes a few values within their ranges, in a copy of the sources, builds that, and is kept if it
costs less. It takes a few seconds. The problems are other instances and starts than those whose
figures the manual reports, and a second set of them decides whether the gain is real.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DEFAULT_TABLE = Path("fortran/methods/metric_bundle/constants.f90")
NUMBER = r"-?\d[\d.]*(?:e[-+]?\d+)?"
LINE = re.compile(
    rf"(real\(wp\), parameter :: (\w+) = )({NUMBER})(_wp +! ({NUMBER}) to ({NUMBER}))$", re.M
)
FITTING_SEEDS, CHECKING_SEEDS = (100, 101), (200, 201)
CHANGED_AT_ONCE = 3


@dataclass(frozen=True)
class Constant:
    name: str
    value: float
    low: float
    high: float

    def moved(self, rng: np.random.Generator) -> "Constant":
        """By about a sixth of its range, or by a factor where that is a smaller move."""
        step = (self.high - self.low) / 6 * rng.normal()
        if abs(step) > abs(self.value) > 0:
            step = self.value * np.expm1(rng.normal() / 2)
        value = float(format(self.value + step, ".3g"))
        return replace(self, value=min(max(value, self.low), self.high))


def read_table(text: str) -> list[Constant]:
    return [Constant(m[2], float(m[3]), float(m[5]), float(m[6])) for m in LINE.finditer(text)]


def write_table(text: str, constants: list[Constant]) -> str:
    values = {constant.name: constant.value for constant in constants}

    def line(match: re.Match[str]) -> str:
        value = values[match[2]]
        return match[0] if value == float(match[3]) else f"{match[1]}{value!r}{match[4]}"

    return LINE.sub(line, text)


class Workshop:
    """A copy of the sources, and a build of it."""

    def __init__(self, place: Path, table: Path, method: str) -> None:
        self._table, self._method = place / "sources" / table, method
        self._build, site = place / "build", place / "site"
        unwanted = shutil.ignore_patterns(".*", "build", "dist", "wheelhouse")
        shutil.copytree(ROOT, place / "sources", ignore=unwanted)
        self._environment = os.environ | {
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "PYTHONPATH": str(site),
            "OPENBLAS_NUM_THREADS": "1",
        }
        folders = [f"-Dpython.{name}libdir={site}" for name in ("plat", "pure")]
        self._run("meson", "setup", self._build, place / "sources", f"--prefix={place}", *folders)

    def _run(self, *command: str | Path) -> str:
        done = subprocess.run(command, env=self._environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        return done.stdout

    def cost(self, constants: list[Constant], seeds: tuple[int, ...]) -> float:
        self._table.write_text(write_table(self._table.read_text(), constants))
        self._run("meson", "install", "-C", self._build, "--only-changed")
        scorer = ROOT / "tools" / "benchmarks" / "fitting_set.py"
        return float(self._run(sys.executable, scorer, self._method, *map(str, seeds)))


def search(workshop: Workshop, constants: list[Constant], trials: int) -> list[Constant]:
    rng, least = np.random.default_rng(0), workshop.cost(constants, FITTING_SEEDS)
    print(f"{len(constants)} constants cost {least:.2f} evaluations a problem", flush=True)
    for trial in range(1, trials + 1):
        chosen = rng.permutation(len(constants))[:CHANGED_AT_ONCE]
        tried = [each.moved(rng) if k in chosen else each for k, each in enumerate(constants)]
        if (cost := workshop.cost(tried, FITTING_SEEDS)) < least:
            constants, least = tried, cost
            changes = ", ".join(f"{tried[k].name} = {tried[k].value}" for k in chosen)
            print(f"trial {trial}: {cost:.2f} with {changes}", flush=True)
    return constants


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", type=Path, default=DEFAULT_TABLE, help="from the checkout's top")
    parser.add_argument("--method", default="auto", help="the method that the table belongs to")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--write", action="store_true", help="change the table if the gain is real")
    given = parser.parse_args()
    table = (ROOT / given.table).resolve()
    if not (table.is_relative_to(ROOT) and table.is_file()):
        parser.error(f"{given.table} is no file of this checkout")
    if not (present := read_table(table.read_text())):
        parser.error(f"{given.table} has no constant with a range")

    with tempfile.TemporaryDirectory() as place:
        workshop = Workshop(Path(place), table.relative_to(ROOT), given.method)
        fitted = search(workshop, present, given.trials)
        before, after = (workshop.cost(each, CHECKING_SEEDS) for each in (present, fitted))
    print(f"On other problems: {before:.2f} before, {after:.2f} after.")
    if given.write and after < before:
        table.write_text(write_table(table.read_text(), fitted))
        print(f"Wrote {given.table}.")


if __name__ == "__main__":
    main()
