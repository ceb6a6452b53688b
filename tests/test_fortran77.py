"""Fortran 77 programs, compiled and linked against the installed libraries."""

import os
import re
import subprocess
import sys
import textwrap
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from nonsmooth import classic, problems
from nonsmooth.classic import toms811

SOURCES = Path(__file__).parent / "fortran77"
CB2 = problems.get("cb2")
START = (1, -0.1)
# .ci/platforms names another compiler, the libraries that it has built, and what runs its programs.
COMPILER = os.environ.get("TEST_F77", "gfortran").split()
RUNNER = os.environ.get("TEST_F77_RUNNER", "").split()
TRAPS = ["-ffpe-trap=overflow,zero,invalid"] if COMPILER == ["gfortran"] else []

# The documented lengths of the arrays, for two variables, one constraint, and five cuts or three
# pieces. Where editions differ, they are the shortest.
LENGTHS = "X2 IX2 XL2 XU2 CF1 IC1 CL1 CU1 CG2 CFD1 AFD5 IAA3 AR6 AZ3 G3 H3 S3 XO2 GO2"
OWN_LENGTHS = {
    "PBUN": "IA8 RA52 IPAR7 RPAR9 AF20 AG10 XS2 GS2",
    "PNEW": "IA8 RA80 IPAR7 RPAR9 AF25 AG10 HF3 AH15 SO3",
    "PMIN": "IA6 RA36 IPAR7 RPAR7 AF3 AFO3 AFD3 GA2 AG6",
    "PVAR": "IA2 RA55 IPAR7 RPAR7 ICA2 CR3 CZ4 AF20 AX10 AG10 G2 GN2 S2 SN2 GP2 GS2",
}
BOUNDS, REGION = "NB X IX XL XU", "NB NC X IX XL XU CF IC CL CU CG"
TOLERANCES = "TOLX TOLF TOLB TOLG TOLD TOLS"
BUNDLE_TAIL = f"{TOLERANCES} TOLP ETA XMAX GMAX F MET MES MTESX MTESF MIT MFV IPRNT"
NEWTON_ARRAYS = "AF IA AFD AG IAA AR AZ G H HF AH S SO XO GO"


def easy(name, tail, **others):
    heads = {"U": "X", "S": BOUNDS, "L": REGION}
    return {name + kind: f"{head} {others.get(kind, tail)}" for kind, head in heads.items()}


def routines(cfd, pmin_choices):
    return {
        **easy("PBUN", "IA RA IPAR RPAR F GMAX"),
        **easy("PNEW", "IA RA IPAR RPAR F GMAX IHES"),
        **easy("PMIN", "AF IA RA IPAR RPAR F GMAX IEXT"),
        **easy("PVAR", "RA IPAR RPAR F GMAX", L="IA RA IPAR RPAR F GMAX"),
        "PBUN": f"{REGION} {cfd} AF IA AFD AG IAA AR AZ G H S XO GO XS GS {BUNDLE_TAIL}",
        "PNEW": f"{REGION} {cfd} {NEWTON_ARRAYS} {BUNDLE_TAIL} IHES",
        "PMIN": f"{REGION} {cfd} AF IA AFO AFD GA AG IAA AR AZ G H S XO GO {TOLERANCES} XMAX GMAX F"
        f" IEXT {pmin_choices} MIT MFV IPRNT",
        "PVAR": f"{REGION} ICA CFD CR CZ AF AX AG G GN H S SN XO GO GP GS TOLX TOLF TOLB TOLG ETA"
        " EPS XMAX GMAX F MEX MOS MTESX MTESF MIT MFV IPRNT",
    }


EDITIONS = {
    "report": routines("", "MET MES"),
    "toms811": routines("CFD", "MET MEC MER MES"),
    "guide": {
        **easy("PNEW", "IPAR RPAR F GMAX IHES IPRNT"),
        "PNEW": f"{REGION} {NEWTON_ARRAYS} XMAX TOLX TOLF TOLB TOLG ETA GMAX F MIT MFV MTESX MTESF"
        " IPRNT IHES",
    },
}
SHORTER = {("report", "PMIN"): "IPAR5", ("guide", "PNEW"): "IPAR5 RPAR6"}


@cache
def libraries(edition):
    if folder := os.environ.get("TEST_F77_LIBRARIES"):
        return [f"{folder}/libnonsmooth_{edition}.a"]
    command = [sys.executable, "-m", "nonsmooth", "config", "--libs", "--edition", edition]
    return subprocess.check_output(command, text=True).split()


def run(folder, edition, *sources, flags=TRAPS):
    program = folder / "program.exe"
    subprocess.check_call([*COMPILER, *flags, "-o", program, *sources, *libraries(edition)])
    return subprocess.run([*RUNNER, program], capture_output=True, text=True, check=True)


def fixed_form(statements):
    wrapped = (
        textwrap.fill(s, 72, initial_indent=" " * 6, subsequent_indent="     & ")
        for s in statements
    )
    return "\n".join(wrapped) + "\n"


def guarded_call(edition, name, **given):
    """A subroutine that calls the routine with a guard on each side of every array."""
    arguments = ["NF", "NA", *EDITIONS[edition][name].split(), "ITERM"]
    lengths = f"{LENGTHS} {OWN_LENGTHS[name[:4]]} {SHORTER.get((edition, name[:4]), '')}"
    arrays = {a: int(n) for a, n in re.findall(r"([A-Z]+)(\d+)", lengths) if a in arguments}
    values = {"NF": 2, "NA": 3 if name[:4] == "PMIN" else 5, "NB": 1, "NC": 1, "IEXT": -1}
    values |= {"IX": 3, "XL": -9, "XU": 9, "IC": 2, "CU": 9, "CG": 1, "X": "[1D0, -0.1D0]"}
    values |= given
    statements = [f"SUBROUTINE T{name}", *(f"DIMENSION {a}(0:{n + 1})" for a, n in arrays.items())]
    statements.insert(1, "IMPLICIT DOUBLE PRECISION (A-H, O-Z)")
    for a in arguments:
        if a in arrays:
            statements += [f"{a} = -777", f"{a}(1:{arrays[a]}) = {values.get(a, 0)}"]
        else:
            statements.append(f"{a} = {values.get(a, 0)}")
    statements.append(f"CALL {name}({', '.join(a + '(1)' * (a in arrays) for a in arguments)})")
    statements += [f"IF ({a}(0) + {a}({n + 1}) .NE. -1554) STOP 1" for a, n in arrays.items()]
    return [*statements, f"PRINT *, '{name}', ITERM, F", "END"]


@pytest.mark.parametrize("edition", EDITIONS)
@pytest.mark.parametrize("user_routines", ["funder.f", "fun_der.f"])
def test_every_routine_stays_within_its_documented_arrays(tmp_path, edition, user_routines):
    """Each program defines only the routines that it needs, and never HES."""
    names = [n for n in EDITIONS[edition] if n.startswith("PMIN") == (user_routines == "fun_der.f")]
    statements = [*(f"CALL T{name}" for name in names), "STOP", "END"]
    statements += [s for name in names for s in guarded_call(edition, name)]
    (tmp_path / "main.f").write_text(fixed_form(statements))
    output = run(tmp_path, edition, tmp_path / "main.f", SOURCES / "cb2.f", SOURCES / user_routines)
    assert "floating-point" not in output.stderr  # STOP lists the exceptions that are signalling
    results = [line.split() for line in output.stdout.splitlines()]
    assert [name for name, _, _ in results] == names
    for name, iterm, f in results:
        assert 1 <= int(iterm) <= 4, name
        assert float(f) == pytest.approx(CB2.best, abs=1e-4), name


def test_a_missing_user_routine_is_named(tmp_path):
    statements = ["CALL TPBUNU", "END", *guarded_call("report", "PBUNU")]
    (tmp_path / "main.f").write_text(fixed_form(statements))
    output = run(tmp_path, "report", tmp_path / "main.f", flags=[])  # its stand-in returns NaN
    assert "does not define FUNDER" in output.stderr
    assert int(output.stdout.split()[1]) < 0


def test_the_bundle_modules_give_the_solvers_values(tmp_path):
    sources = (SOURCES / name for name in ("bundle_modules.f", "cb2.f", "funder.f"))
    values = [float(value) for value in run(tmp_path, "report", *sources).stdout.split()]
    expected = [routine(CB2.fun, START, mit=6).f for routine in (classic.pbunu, classic.pnewu)]
    assert values == pytest.approx(expected, rel=1e-6)


def test_the_minimax_modules_give_the_solvers_value(tmp_path):
    sources = (SOURCES / name for name in ("minimax_modules.f", "cb2.f", "fun_der.f"))
    p = problems.get("mm-cb2")
    functions = lambda k, x: p.pieces(x)[k - 1], lambda k, x: p.jac(x)[k - 1]
    expected = toms811.pminu(*functions, 3, START, mit=4).f
    assert float(run(tmp_path, "toms811", *sources).stdout) == pytest.approx(expected, rel=1e-10)


def test_the_vector_routines_follow_their_formulas(tmp_path):
    """Also with the result in place of an input, and with N = 0, when nothing is stored."""
    x, y, a, b = np.array([3.0, -7, 0.5]), np.array([-2.0, 1, 4]), 1.5, -4
    calls = {
        "MXVCOP(N,X,Z)": x,
        "MXVNEG(N,X,Z)": -x,
        "MXVSET(N,A,Z)": [a] * 3,
        "MXVSCL(N,A,X,Z)": a * x,
        "MXVDIR(N,A,X,Y,Z)": y + a * x,
        "MXVDIF(N,X,Y,Z)": x - y,
        "MXVSUM(N,X,Y,Z)": x + y,
        "MXVLIN(N,A,X,B,Y,Z)": a * x + b * y,
    }
    statements = ["DOUBLE PRECISION A, B, X(3), Y(3), Z(3), MXVDOT, MXVMAX", "A = 1.5", "B = -4"]
    statements += ["Y = [-2, 1, 4]", "DO N = 3, 0, -3"]
    for call in calls:
        statements += ["X = [3.0, -7.0, 0.5]", "Z = X", f"CALL {call}"]
        statements += [f"CALL {call.replace('Z', 'X')}", "PRINT *, Z, X"]
    statements += ["X = [3.0, -7.0, 0.5]", "PRINT *, MXVDOT(N,X,Y), MXVMAX(N,X)", "END DO", "END"]
    (tmp_path / "main.f").write_text(fixed_form(statements))
    printed = np.array(run(tmp_path, "guide", tmp_path / "main.f").stdout.split(), float)
    results = [value for result in calls.values() for value in (*result, *result)]
    assert printed.tolist() == [*results, x @ y, 7, *np.tile(x, 2 * len(calls)), 0, 0]


def classic_names(edition):
    """The routines with six-letter names that each object of the library defines."""
    listing = subprocess.check_output(["nm", *libraries(edition)], text=True)
    return [
        re.findall(r" T ([a-z0-9]{3,6})_$", part, re.MULTILINE) for part in listing.split(":\n")
    ]


@pytest.mark.parametrize("edition", EDITIONS)
def test_each_routine_has_an_object_to_itself(edition):
    objects = classic_names(edition)
    assert [names for names in objects if len(names) > 1] == []
    expected = {*map(str.lower, EDITIONS[edition]), "mxvneg", "mxvdot", "ps1l05", "uf1hs1"}
    assert expected <= {name for names in objects for name in names}


@pytest.mark.parametrize("first", [0, 1])
def test_a_program_can_bring_its_own_routines(tmp_path, first):
    """It has every other routine itself, and takes the rest from the library."""
    names = sorted(name.upper() for names in classic_names("toms811") for name in names)
    own, taken = names[first::2], ", ".join(names[1 - first :: 2])
    statements = [f"EXTERNAL {taken}", f"CALL LINKED({taken})", *(f"CALL {n}" for n in own), "END"]
    statements += [s for n in own for s in (f"SUBROUTINE {n}", f"PRINT *, '{n}'", "END")]
    (tmp_path / "main.f").write_text(fixed_form(statements))
    (tmp_path / "linked.f").write_text(fixed_form(["SUBROUTINE LINKED", "END"]))
    output = run(tmp_path, "toms811", tmp_path / "main.f", tmp_path / "linked.f")
    assert output.stdout.split() == own


@pytest.mark.parametrize("edition", EDITIONS)
def test_every_routine_marks_the_active_limits(tmp_path, edition):
    """CB2 falls towards (2, 2), as far as x, y <= 0.5, or x + y <= 0.75 with x >= 0.5, allow."""
    names = [name for name in EDITIONS[edition] if not name.endswith("U")]
    statements = [*(f"CALL T{name}" for name in names), "END"]
    for name in names:
        shown = "IX(1:2), IC(1)" if "IC" in EDITIONS[edition][name].split() else "IX(1:2), -2"
        limits = {"XU": "[0.5, 9.0]" if "IC" in shown else 0.5, "CU": 0.75, "X": -1}
        limits |= {"XL": "[0.5, -9.0]", "IX": "[1, 3]"} if "IC" in shown else {"IX": "[2, 3]"}
        statements += [*guarded_call(edition, name, **limits)[:-2], f"PRINT *, {shown}", "END"]
    (tmp_path / "main.f").write_text(fixed_form(statements))
    sources = (SOURCES / name for name in ("cb2.f", "funder.f", "fun_der.f"))
    lines = run(tmp_path, edition, tmp_path / "main.f", *sources).stdout.splitlines()
    marks = {name: [int(m) for m in line.split()] for name, line in zip(names, lines, strict=True)}
    assert marks == {name: [-2, -4, -2] if name[4:] == "S" else [-1, 3, -2] for name in names}


def test_the_example_runs(tmp_path):
    output = run(tmp_path, "report", SOURCES.parents[1] / "examples" / "classic_call.f").stdout
    assert "EXIT FROM PBUN" in output
    assert "0.1000000D+01 -0.2000000D+01" in output


def test_the_solvers_have_no_static_state():
    """Beside /STAT/, only the modules' memory and the choice of kernels may be written to."""
    listing = subprocess.check_output(["nm", *libraries("toms811")], text=True)
    writable = set(re.findall(r"^[0-9a-f]+ [bBC] ([^.]\S*)", listing, re.MULTILINE))
    unexpected = {name for name in writable if not re.search("kept_state|__def_init|^chosen", name)}
    # Ctrl-C, the limit on time, and the threads.
    set_only_by_python = {"ask", "interrupted", "last_asked", "deadline", "shared"}
    assert unexpected - set_only_by_python == {"stat_"}
