"""The output of `nonsmooth verify`."""

import textwrap
from collections import Counter
from collections.abc import Iterable

from .marks import Mark, mark
from .published import Row, Table, load_table
from .rerun import Outcome, rerun

_COLUMNS = f"{'NIT':>5}{'NFV':>6}{'F':>16}{'ITERM':>6}"
_NAME_WIDTH = 18
_TEXT_WIDTH = 98


def _cells(run: Row | Outcome) -> str:
    nit, iterm = ("-" if count is None else count for count in (run.nit, run.iterm))
    return f"{nit:>5}{run.nfv:>6}{run.f:>16.8g}{iterm:>6}"


def _line(name: str, published: str, ours: str, remark: str = "") -> str:
    return f"{name:<{_NAME_WIDTH}}{published:^{len(_COLUMNS)}} |{ours:^{len(_COLUMNS)}}  {remark}"


def _heading(table: Table) -> str:
    lines = textwrap.wrap(f"{table.name}: {table.routine.upper()}. {table.source}.", _TEXT_WIDTH)
    lines += textwrap.wrap(table.inferred, _TEXT_WIDTH)
    lines += [_line("", "published", "ours"), _line("problem", _COLUMNS, _COLUMNS)]
    return "\n".join(line.rstrip() for line in lines)


def _tally(marks: Counter[Mark]) -> str:
    shown = [kind for kind in Mark if marks[kind] or kind in (Mark.EXACT, Mark.WRONG)]
    return f"{marks.total()} rows: " + ", ".join(f"{marks[kind]} {kind.value}" for kind in shown)


def _verify_table(table: Table, quiet: bool) -> Counter[Mark]:
    marks: Counter[Mark] = Counter()
    evaluations = 0
    if not quiet:
        print(_heading(table))
    for row in table.rows:
        ours = rerun(table, row)
        verdict = mark(table, row, ours)
        marks[verdict] += 1
        evaluations += ours.nfv
        if not quiet or verdict is Mark.WRONG:
            print(_line(row.problem, _cells(row), _cells(ours), verdict.value), flush=True)
    effort = f"NFV {evaluations}, published {sum(row.nfv for row in table.rows)}"
    caveat = "; settings inferred" if table.inferred else ""
    print(f"{table.name}: {_tally(marks)}; {effort}{caveat}", end="\n" if quiet else "\n\n")
    return marks


def verify(names: Iterable[str], quiet: bool = False) -> bool:
    """Print the named tables beside this library's results, and tell whether no row is wrong."""
    marks: Counter[Mark] = Counter()
    for name in names:
        marks += _verify_table(load_table(name), quiet)
    print(f"In all, {_tally(marks)}")
    return not marks[Mark.WRONG]
