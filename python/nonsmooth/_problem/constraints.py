"""Bounds and constraints, from SciPy's forms to the arrays of the state."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _driver
from .._core.checks import Array, finite, function, matrix, numbers, unknown
from .._core.methods import LIMITED_MEMORY, Takes
from .._core.sparse import sound
from .._core.state import Need, Sizes, State
from .._core.warn import warn
from .bounds import limits_of, read_bounds, warn_of_other_reading
from .constraint_function import ConstraintFunction
from .domain import Domain, Limits
from .extension import Extension
from .functions import VectorFunction
from .terms import Rows, is_sparse

_DICT_KEYS = ("type", "fun", "jac", "args")
_DICT_LIMITS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


def _kept_limits(name: str, given: Any, limits: Limits) -> Limits | None:
    """Those that `keep_feasible` asks for, with infinities in the other rows."""
    flags = numbers(f"{name}.keep_feasible", getattr(given, "keep_feasible", False), "biu", "bool")
    if not flags.any():
        return None
    if 1 not in (flags.size, limits[0].size) and flags.size != limits[0].size:
        raise ValueError(
            f"{name}.keep_feasible has {flags.size} elements, but there are {limits[0].size} rows"
        )
    return np.where(flags.ravel(), limits[0], -np.inf), np.where(flags.ravel(), limits[1], np.inf)


@dataclass
class Linear:
    name: str
    normals: Any  # a sparse matrix stays so until the state has room for it
    limits: Limits
    rows: slice


@dataclass
class Nonlinear:
    name: str
    function: ConstraintFunction
    limits: tuple[Any, Any]
    rows: slice | None = None  # known once the function has been called


class Constraints:
    """The bounds and constraints of a problem, in the user's order."""

    def __init__(self, bounds: Any, constraints: Any, n: int, library: str | None = None) -> None:
        """`library` is the objective's for automatic differentiation, if it has one."""
        self.n, self.rows, self._library = n, 0, library
        self.bounds, self._other_reading = read_bounds(bounds, n)
        self.domain = Domain(self.bounds)
        self.kinds = Takes.BOUNDS_ONLY
        self.linear: list[Linear] = []
        self.nonlinear: list[Nonlinear] = []
        if constraints is None:
            constraints = ()
        elif isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
            constraints = [constraints]
        self.all = [self._convert(f"constraints[{k}]", c) for k, c in enumerate(constraints)]
        for constraint in self.nonlinear:
            self.confine(constraint.function)

    def _convert(self, name: str, given: Any) -> Linear | Nonlinear:
        if isinstance(given, Mapping):
            for key in given.keys() - _DICT_KEYS:
                raise ValueError(f"{name}: {unknown('key', key, _DICT_KEYS)}")
            kind = str(given.get("type")).lower()
            if kind not in _DICT_LIMITS:
                raise ValueError(f"{name}: {unknown('type', given.get('type'), _DICT_LIMITS)}")
            fun, jac, args = given.get("fun"), given.get("jac"), given.get("args", ())
            args = tuple(args) if isinstance(args, list) else args
            return self._add_nonlinear(name, fun, jac, args, _DICT_LIMITS[kind])
        if hasattr(given, "lb") and hasattr(given, "ub"):
            if hasattr(given, "A"):
                linear = self._add_linear(name, given.A, given.lb, given.ub)
                if kept := _kept_limits(name, given, linear.limits):
                    normals = linear.normals
                    normals = normals.tocsr() if hasattr(normals, "tocsr") else normals
                    self.domain.rows.append((name, normals, kept))
                return linear
            if hasattr(given, "fun"):
                jac = getattr(given, "jac", None)
                curved = self._add_nonlinear(name, given.fun, jac, (), (given.lb, given.ub))
                steps = getattr(given, "finite_diff_rel_step", None)
                curved.function.use_relative_step(steps, self.n)
                if kept := _kept_limits(name, given, curved.limits):
                    self._keep_nonlinear(curved, *kept)
                return curved
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, not {given!r}"
        )

    def _add_linear(self, name: str, normals: Any, lower: Any, upper: Any) -> Linear:
        if not hasattr(sound(f"{name}.A", normals), "toarray"):
            normals = np.atleast_2d(numbers(f"{name}.A", normals, "iuf", "real"))
        if normals.ndim != 2 or normals.shape[1] != self.n:
            raise ValueError(f"{name}.A has shape {normals.shape}, but x0 has {self.n} elements")
        count = normals.shape[0]
        rows = slice(self.rows, self.rows + count)
        self.rows += count
        if count:
            self.kinds |= Takes.LINEAR_CONSTRAINTS
        self.linear.append(Linear(name, normals, limits_of(name, lower, upper, count), rows))
        return self.linear[-1]

    def _add_nonlinear(
        self, name: str, fun: Any, jac: Any, args: Any, limits: tuple[Any, Any]
    ) -> Nonlinear:
        function(f"{name}.fun", fun)
        lower, upper = limits_of(name, *limits, max(map(np.size, limits)))
        if (lower == upper).any():
            self.kinds |= Takes.NONLINEAR_EQUALITIES
        if (lower < upper).any():
            self.kinds |= Takes.NONLINEAR_INEQUALITIES
        vector = ConstraintFunction(fun, jac, args, f"{name}.")
        if self._library and vector.by_differences:
            vector.try_library(self._library)
        self.nonlinear.append(Nonlinear(name, vector, (lower, upper)))
        return self.nonlinear[-1]

    def _keep_nonlinear(self, constraint: Nonlinear, lower: Array, upper: Array) -> None:
        if (is_equality := lower == upper).any():
            warn(
                f"{constraint.name}: keep_feasible cannot keep a nonlinear equality. It holds at"
                " the result, but fun is called at points that violate it."
            )
        if not is_equality.all():
            limits = np.where(is_equality, -np.inf, lower), np.where(is_equality, np.inf, upper)
            self.domain.curved.append((constraint.name, constraint.function, limits))

    def compare_with_start(self, x0: Array) -> None:
        if self._other_reading is not None and self.bounds is not None:
            warn_of_other_reading(self.bounds, self._other_reading, x0)

    def confine(self, function: VectorFunction) -> None:
        """Keep the extra points that its derivative needs within the bounds and the domain."""
        if self.bounds is not None:
            function.region.lower, function.region.upper = self.bounds
        with_curved = not isinstance(function, ConstraintFunction)
        is_confined = isinstance(function.region.evaluate, Extension)
        if (self.domain if with_curved else self.domain.rows) and not is_confined:
            extension = function.region.evaluate = Extension(self.domain, function, with_curved)
            function.allows = extension.allows

    def nearest_point(self, x: Array) -> Array:
        """Where a run from x starts: within the bounds, and if possible the linear constraints."""
        state = State(Sizes(LIMITED_MEMORY.number, self.n, self.bounds is not None, self.rows))
        self.write(state)
        state["x"] = x
        _driver.step(state.memory)
        return state["x"].copy()

    def count_nonlinear(self, x: Array) -> int:
        """Call each nonlinear constraint, to learn how many values it has."""
        total = 0
        for constraint in self.nonlinear:
            count = constraint.function.values(x).size
            constraint.limits = limits_of(constraint.name, *constraint.limits, count)
            constraint.rows = slice(total, total + count)
            total += count
        for name, vector, (lower, _) in self.domain.curved:
            if lower.size not in (1, vector.size):
                raise ValueError(
                    f"{name}.keep_feasible has {lower.size} elements, but there are {vector.size}"
                    " rows"
                )
        return total

    def answer(self, state: State, x: Array, request: int) -> None:
        """Write what a request wants of the nonlinear constraints."""
        for c in self.nonlinear:
            if request & Need.CONSTRAINTS:
                state["constraints"][c.rows] = c.function.values(x)
            if request & Need.CONSTRAINT_JACOBIAN:
                state["constraint_jacobian"][c.rows] = c.function.jacobian(x, state)
                state["constraint_jacobian_error"][c.rows] = c.function.model.jacobian_error
                state["constraint_noise"][c.rows] = c.function.model.noise

    def compressed(self) -> Rows:
        """All the linear constraints' rows, without making a sparse matrix dense."""
        blocks = [Rows.of_dense(np.zeros((0, self.n)))]
        for linear in self.linear:
            name, normals = f"{linear.name}.A", linear.normals
            if is_sparse(normals):
                blocks.append(Rows.of_sparse(name, normals))
                finite(f"{name}.data", blocks[-1].entries)
            else:
                blocks.append(Rows.of_dense(finite(name, matrix(name, normals, normals.shape))))
        return Rows.stacked(blocks)

    def write(self, state: State) -> None:
        if self.bounds is not None:
            state["lower"], state["upper"] = self.bounds
        if state.sizes.row_entries:
            starts, columns, entries = self.compressed()
            state["row_starts"] = starts
            state["row_columns"][: columns.size] = columns + 1
            state["row_entries"][: entries.size] = entries
        for linear in self.linear:
            if not state.sizes.row_entries:
                normals = state["normals"][linear.rows]
                normals[...] = matrix(f"{linear.name}.A", linear.normals, normals.shape)
                finite(f"{linear.name}.A", normals)
            state["row_lower"][linear.rows], state["row_upper"][linear.rows] = linear.limits
        for constraint in self.nonlinear if state.sizes.nonlinear else ():
            state["constraint_lower"][constraint.rows] = constraint.limits[0]
            state["constraint_upper"][constraint.rows] = constraint.limits[1]


def sparse_rows(parts: Any, n: int) -> Any:
    """A SciPy matrix, from the parts of a state or a checkpoint that holds its rows sparse."""
    from scipy import sparse

    starts = parts["row_starts"]
    rows = parts["row_entries"][: starts[-1]], parts["row_columns"][: starts[-1]] - 1, starts
    return sparse.csr_array(rows, (starts.size - 1, n))


def row_matrix(state: State) -> Any:
    """The linear constraints' matrix, for products."""
    return sparse_rows(state, state.sizes.n) if state.sizes.row_entries else state["normals"]


def largest_violation(state: State, x: Array) -> float:
    """At the best point, in the user's units. Bounds always hold."""
    excesses = [0.0]
    for name, present in (("row", state.sizes.rows), ("constraint", state.sizes.nonlinear)):
        if present:
            values = row_matrix(state) @ x if name == "row" else state["best_constraints"]
            with np.errstate(invalid="ignore"):
                excess = np.fmax(state[f"{name}_lower"] - values, values - state[f"{name}_upper"])
            excesses.append(float(np.nan_to_num(excess, nan=np.inf, posinf=np.inf).max()))
    return max(excesses)
