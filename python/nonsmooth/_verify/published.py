"""The published tables, read from the package's data."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

TABLE_NAMES = (
    "tbunu-1997",
    "tnewu-1997",
    "tbunu-2001",
    "tbunl-2001",
    "tnewu-2001",
    "tnewl-2001",
    "tminu-2001",
    "tminl-2001",
    "tvaru-2001",
    "tvarl-2001",
    "tnewu-guide",
    "tnewl-guide",
    "vmc-1998",
    "centres-1981",
)


@dataclass(frozen=True, kw_only=True)
class Row:
    """One published run: its settings, its results as printed, and what rounding does to them.

    A row is `stable` if the authors' own code keeps its NIT, NFV and ITERM under other compiler
    options and under noise in the last bit of the function values. For most other rows, `f_range`
    is what that code reached in 15 such runs. Where more runs were made, `f_limits` are the values
    to accept and `outcomes` lists every (NIT, NFV, ITERM) that occurred.
    """

    problem: str
    n: int
    ipar: Sequence[int] = ()
    rpar: Sequence[float] = ()
    options: dict[str, Any] = field(default_factory=dict)
    nit: int | None = None
    nfv: int
    nfg: int | None = None
    f: float
    iterm: int | None = None
    stable: bool = False
    f_range: Sequence[float] = ()
    f_limits: Sequence[float] = ()
    outcomes: Sequence[list[int]] = ()


@dataclass(frozen=True, kw_only=True)
class Table:
    """The published runs of one routine. `inferred` says what its source leaves open."""

    name: str
    routine: str
    edition: str | None
    source: str
    inferred: str = ""
    rows: list[Row]


def load_table(name: str) -> Table:
    """One of `TABLE_NAMES`."""
    path = resources.files(__package__).joinpath("tables").joinpath(f"{name}.json")
    content = json.loads(path.read_text(encoding="utf-8"))
    rows = [Row(**row) for row in content.pop("rows")]
    return Table(name=name, rows=rows, **content)
