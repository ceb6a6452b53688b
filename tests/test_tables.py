"""The published tables are reproduced, with every level of the kernels that this machine runs."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest

from nonsmooth import _driver
from nonsmooth._verify.marks import Mark, mark
from nonsmooth._verify.published import TABLE_NAMES, load_table
from nonsmooth._verify.rerun import Outcome

LEVELS = ["baseline", "avx2", "avx512"][: _driver.kernel_level() + 1]
TABLES = {name: load_table(name) for name in TABLE_NAMES}

# The level is chosen once in a process, so each has a process of its own.
RERUN_ALL = """
import pickle, sys
from nonsmooth import _driver
from nonsmooth._verify.published import TABLE_NAMES, load_table
from nonsmooth._verify.rerun import rerun

outcomes = {t.name: [rerun(t, row) for row in t.rows] for t in map(load_table, TABLE_NAMES)}
pickle.dump((_driver.kernel_level(), outcomes), sys.stdout.buffer)
"""

# Rows of the 1998 report that its method, as far as the report states it, does not reproduce.
VMC_UNEXPLAINED = "dem lq mifflin1 tr48 goffin mxhilb mm-exp mm-transformer mm-wong3"


@cache
def outcomes_at(level):
    environment = os.environ | {"NONSMOOTH_KERNELS": level}
    printed = subprocess.check_output([sys.executable, "-c", RERUN_ALL], env=environment)
    level_used, outcomes = pickle.loads(printed)
    assert level_used == LEVELS.index(level)
    return outcomes


def runs(name, level):
    return list(zip(TABLES[name].rows, outcomes_at(level)[name], strict=True))


def published(name, problem):
    row = next(row for row in TABLES[name].rows if row.problem == problem)
    return row, Outcome(row.nit, row.nfv, row.f, row.nfg, row.iterm)


def test_the_1997_report_has_37_stable_rows_of_42():
    rows = TABLES["tbunu-1997"].rows + TABLES["tnewu-1997"].rows
    assert (sum(row.stable for row in rows), len(rows)) == (37, 42)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("name", [name for name in TABLES if name.startswith("t")])
def test_stable_rows_are_exact(name, level):
    stable = [(row, ours) for row, ours in runs(name, level) if row.stable]
    assert [(row.problem, ours.nit, ours.nfv, ours.iterm) for row, ours in stable] == [
        (row.problem, row.nit, row.nfv, row.iterm) for row, _ in stable
    ]
    for row, ours in stable:
        assert ours.f == pytest.approx(row.f, rel=1e-7, abs=1e-7), row.problem


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("name", TABLES)
def test_no_row_is_wrong(name, level):
    marked = [(mark(TABLES[name], row, ours), row.problem, ours) for row, ours in runs(name, level)]
    assert [entry for entry in marked if entry[0] is Mark.WRONG] == []


@pytest.mark.parametrize("level", LEVELS)
def test_the_1998_report_has_its_values_and_most_of_its_counts(level):
    table = runs("vmc-1998", level)
    for row, ours in table:
        assert ours.f == pytest.approx(row.f, rel=1e-4, abs=1e-4), row.problem
    explained = [run for run in table if run[0].problem not in VMC_UNEXPLAINED.split()]
    assert (len(table), len(explained), sum(row.nfv for row, _ in table)) == (28, 19, 2384)
    assert sum(ours.nfv == row.nfv for row, ours in explained) >= 15
    assert sum(ours.nfv for _, ours in table) == pytest.approx(2384, rel=0.1)


@pytest.mark.parametrize("level", LEVELS)
def test_kiwiels_values_are_reached_within_two_and_a_half_times_his_evaluations(level):
    for row, ours in runs("centres-1981", level):
        assert ours.f <= row.f, row.problem
        assert ours.nfv <= 2.5 * row.nfv, row.problem


@pytest.mark.parametrize(
    ("name", "problem", "change", "expected"),
    [
        ("tbunu-1997", "cb2", {}, Mark.EXACT),
        ("tbunu-1997", "cb2", {"nit": 32}, Mark.WRONG),
        ("tbunu-1997", "cb2", {"nfv": 34}, Mark.WRONG),
        ("tbunu-1997", "cb2", {"iterm": 4}, Mark.WRONG),
        ("tbunu-1997", "cb2", {"f": 1.952225}, Mark.WRONG),
        ("tbunu-1997", "cb2", {"f": float("nan")}, Mark.WRONG),
        ("tbunu-1997", "dem", {"nit": 20, "nfv": 22}, Mark.ROUNDING),
        ("tbunu-1997", "dem", {"nit": 21, "nfv": 23}, Mark.WRONG),
        ("tbunu-1997", "gill", {"nit": 157, "f": 9.785773}, Mark.ROUNDING),
        ("tbunu-1997", "gill", {"f": 9.78578}, Mark.WRONG),
        ("tvaru-2001", "gill", {"nit": 211, "f": 9.78589}, Mark.ROUNDING),
        ("tvaru-2001", "gill", {"nit": 211, "f": 9.78589, "iterm": -10}, Mark.WRONG),
        ("tvaru-2001", "gill", {"nit": 211, "f": 9.785}, Mark.WRONG),
        ("tvaru-2001", "gill", {"nit": 211, "f": 9.7863}, Mark.WRONG),
        ("tnewl-guide", "dembo7", {"nit": 900, "f": 174.8}, Mark.APPROXIMATE),
        ("tnewl-guide", "dembo7", {"f": 175.2}, Mark.WRONG),
        ("vmc-1998", "cb2", {"nfv": 20}, Mark.APPROXIMATE),
        ("vmc-1998", "cb2", {"f": 1.953}, Mark.WRONG),
        ("centres-1981", "shell-dual", {"f": 32.8}, Mark.APPROXIMATE),
        ("centres-1981", "shell-dual", {"f": 32.87}, Mark.WRONG),
    ],
)
def test_a_departure_from_a_row_gets_its_mark(name, problem, change, expected):
    row, same = published(name, problem)
    assert mark(TABLES[name], row, replace(same, **change)) is expected
