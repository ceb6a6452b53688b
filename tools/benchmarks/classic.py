"""The classic drivers, called from Fortran: microseconds for each evaluation of a cheap function.

`python tools/benchmarks/classic.py OTHER.a` prints their speed over that of another build of
libnonsmooth_toms811.a instead. It needs gfortran.
"""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

SOURCE = Path(__file__).resolve().with_suffix(".f90")
PROBLEMS = {"chained LQ": 1, "chained crescent II": 2}
DRIVERS = ("PBUNU", "PNEWU", "PMINU", "PVARU")
SIZES = (2, 10, 50, 200)
BUDGETS = (300, 3)  # MFV. With 3, most of a solve is its set-up.
TURNS = 3  # that the builds take, so that a busy moment counts against neither


def installed_library() -> list[str]:
    command = [sys.executable, "-m", "nonsmooth", "config", "--libs", "--edition", "toms811"]
    return subprocess.check_output(command, text=True).split()


def link(program: Path, library: list[str]) -> Path:
    subprocess.check_call(["gfortran", "-O2", "-o", program, SOURCE, *library], cwd=program.parent)
    return program


def seconds(programs: list[Path], order: str) -> list[float]:
    def once(program: Path) -> float:
        return float(subprocess.check_output([program], input=order, text=True).split()[0])

    turns = [[once(program) for program in programs] for _ in range(TURNS)]
    return [min(times) for times in zip(*turns, strict=True)]


def main(other: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        programs = [link(Path(folder, "installed"), installed_library())]
        if other:
            programs.append(link(Path(folder, "other"), [str(Path(other).resolve())]))
        for (name, problem), mfv in product(PROBLEMS.items(), BUDGETS):
            print(f"  {f'{name}, MFV = {mfv}':<32}", *(f"{f'n = {n}':>9}" for n in SIZES))
            for driver in DRIVERS:
                rows = [seconds(programs, f"{driver} {problem} {n} {mfv}") for n in SIZES]
                figures = [times[1] / times[0] if other else 1e6 * times[0] for times in rows]
                print(f"    {driver:<30}", *(f"{value:9.3g}" for value in figures), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
