"""The table of methods: their numbers, their options and the constraints that they take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from math import inf
from typing import Any

import numpy as np

from .checks import LARGEST_INTEGER, real, unknown
from .policy import MOST_DENSE_VARIABLES, MOST_STAGED_VARIABLES
from .scipy_options import translate


class Takes(Flag):
    """Kinds of constraint. Every method takes bounds."""

    BOUNDS_ONLY = 0
    LINEAR_CONSTRAINTS = auto()
    NONLINEAR_INEQUALITIES = auto()
    NONLINEAR_EQUALITIES = auto()
    ALL = LINEAR_CONSTRAINTS | NONLINEAR_INEQUALITIES | NONLINEAR_EQUALITIES


@dataclass(frozen=True)
class Real:
    """An option from `low` to `high`; `ends` says, as in "[)", which of the two it may equal."""

    low: float = 0.0
    high: float = inf
    ends: str = "()"
    part: str = ""  # its name in the state, if that differs
    least: float = -inf  # that the state holds, where 0 would mean that none was given

    def checked(self, name: str, value: Any) -> float:
        number = real(name, value)
        above = number >= self.low if self.ends[0] == "[" else number > self.low
        below = number <= self.high if self.ends[1] == "]" else number < self.high
        if not (above and below):
            interval = f"{self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"
            raise ValueError(f"{name} is {value}, but must lie in {interval}")
        return max(number, self.least)


@dataclass(frozen=True)
class Count:
    """A whole number. One beyond 32 bits, or infinity, means as many as can be counted."""

    low: int = 1
    part: str = ""

    def checked(self, name: str, value: Any) -> int:
        number = min(real(name, float(value) if type(value) is int else value), LARGEST_INTEGER)
        if not number >= self.low or number != int(number):
            raise ValueError(f"{name} is {value}, but must be a whole number, at least {self.low}")
        return int(number)


@dataclass(frozen=True)
class Switch:
    """True or False, stored as 1 or 0."""

    part: str = ""

    def checked(self, name: str, value: Any) -> int:
        if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
            raise TypeError(f"{name} must be True or False, not {value!r}")
        return int(value)


Option = Real | Count | Switch


@dataclass(frozen=True, eq=False)
class Method:
    """`bundle_size` goes into the sizes of the state, and any other option into its named part."""

    name: str
    number: int  # as in fortran/driver/methods.f90
    takes: Takes
    options: Mapping[str, Option] = field(default_factory=dict)
    dense: bool = True  # it may hold an n x n matrix
    uses_hessian: bool = False


_SHARE = Real(0.0, 1.0)
_OF_A_BUNDLE: Mapping[str, Option] = {"bundle_size": Count(4), "max_step": Real(ends="(]")}
_OF_A_LOCAL_BUNDLE = {**_OF_A_BUNDLE, "locality": Real(ends="[)")}
_OF_THE_CENTRES: Mapping[str, Option] = {
    "bundle_size": Count(2),
    "published": Switch(),
    "simplified": Switch(),
    "descent": _SHARE,
    "null_descent": _SHARE,
    "bracket": _SHARE,
    "first_step": Real(),
    "contraction": _SHARE,
    "contractions": Count(0),
    "reset_period": Count(1),
    "reset_decrease": Real(ends="[)"),
    "path_limit": Real(),
    "zero_slope": Real(ends="[)"),
    "locality": Real(ends="[)"),
}
_LINEAR = Takes.LINEAR_CONSTRAINTS

METRIC_BUNDLE = Method("metric-bundle", 1, Takes.ALL, _OF_A_LOCAL_BUNDLE)
LIMITED_MEMORY = Method(
    "limited-memory", 2, Takes.BOUNDS_ONLY, {"bundle_size": Count(4)}, dense=False
)
STAGED = Method("auto", 10, Takes.BOUNDS_ONLY, _OF_A_LOCAL_BUNDLE, dense=False)
PBUN = Method("pbun", 3, _LINEAR, _OF_A_LOCAL_BUNDLE, dense=False)
PNEW = Method("pnew", 4, _LINEAR, _OF_A_LOCAL_BUNDLE, uses_hessian=True)
PVAR = Method("pvar", 5, _LINEAR, _OF_A_LOCAL_BUNDLE)
VMC = Method("vmc", 6, _LINEAR, _OF_A_BUNDLE)
CENTRES = Method("centres", 7, _LINEAR | Takes.NONLINEAR_INEQUALITIES, _OF_THE_CENTRES)
MINIMAX = Method("minimax", 8, Takes.ALL)
LEAST_ABSOLUTE = Method("least-absolute", 11, Takes.ALL)
TERM_BUNDLE = Method("term-bundle", 9, _LINEAR, dense=False)
COMPOSITE = Method("composite", 12, Takes.ALL, dense=False)  # it needs more than an oracle

METHODS = {
    m.name: m for m in (METRIC_BUNDLE, LIMITED_MEMORY, TERM_BUNDLE, PBUN, PNEW, PVAR, VMC, CENTRES)
}

# What every method takes, as an argument or as an option.
SHARED_OPTIONS: Mapping[str, Option] = {
    "tol": _SHARE,
    "atol": Real(ends="[)"),
    "noise": Real(ends="[)", part="stated_noise", least=1e-300),
    "gap": Real(ends="[)"),
    "target": Real(-inf, inf, "[]"),
    "maxiter": Count(0, "max_iterations"),
    "maxfev": Count(1, "max_evaluations"),
}

# What every solver takes for its loop, with the defaults.
LOOP_OPTIONS: Mapping[str, Any] = {
    "executor": None,
    "finite_diff_rel_step": None,
    "max_seconds": None,
    "checkpoint": None,
    "checkpoint_seconds": 60.0,
    "resume": False,
    "warm_start": None,
    "reuse_cuts": False,
    "disp": False,
}


def choose(method: str | Method | None, n: int, needed: Takes) -> Method:
    """The method of that name, which must take the constraints, or else the one for this size."""
    if not isinstance(method, str | Method | None):
        raise TypeError(f"method must be a name or None, not {method!r}")
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        if name == COMPOSITE.name:
            raise ValueError(
                f'method {name!r} reads the code of fun: use minimize with jac="numpy"'
            )
        if name != "auto" and name not in METHODS:
            raise ValueError(unknown("method", method, ["auto", *METHODS, COMPOSITE.name]))
        method = METHODS.get(name)
    if method is None:
        if n <= MOST_DENSE_VARIABLES or needed not in STAGED.takes:
            return METRIC_BUNDLE
        return STAGED if n <= MOST_STAGED_VARIABLES else LIMITED_MEMORY
    if needed not in method.takes:
        kinds = [str(kind.name).lower().replace("_", " ") for kind in needed & ~method.takes]
        raise ValueError(
            f"method {method.name!r} cannot take {' or '.join(kinds)};"
            f" method={METRIC_BUNDLE.name!r} can"
        )
    return method


def merged_options(
    options: Mapping[str, Any] | None, keywords: Mapping[str, Any], **named: Any
) -> dict[str, Any]:
    """The options, wherever they were given. None counts as not given."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, not {options!r}")
    merged = {**keywords, **{name: value for name, value in named.items() if value is not None}}
    for name, value in (options or {}).items():
        if value is not None and merged.setdefault(name, value) not in (value,):
            raise ValueError(f"{name} is {merged[name]} as a keyword and {value} in options")
    if merged:
        translate(merged)
    return merged


def checked_options(method: Method, given: Mapping[str, Any]) -> dict[str, float]:
    """The options' values, by the names of their parts in the state. None means the default."""
    parts: dict[str, float] = {}
    for name, value in given.items():
        option = SHARED_OPTIONS.get(name) or method.options.get(name)
        if option is None:
            if name in LOOP_OPTIONS:
                raise ValueError(f"{name} is an option of minimize, which this call does not take")
            owners = [repr(m.name) for m in METHODS.values() if name in m.options]
            raise ValueError(
                f"method {method.name!r} has no option {name!r}, which is for {', '.join(owners)}"
                if owners
                else unknown("option", name, [*SHARED_OPTIONS, *method.options, *LOOP_OPTIONS])
            )
        if value is not None:
            parts[option.part or name] = option.checked(name, value)
    return parts
