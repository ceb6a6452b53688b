"""A run of the method for sums: it hands the terms to the bundle, and solves large subproblems."""

from collections.abc import Mapping
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _driver
from .._core.bundle import OPTIONAL_PARTS, PARTS, Bundle, BundleSizes
from .._core.checks import Array, Function, real
from .._core.interior_point import Outcome, solver_library
from .._core.memory import require_room
from .._core.methods import TERM_BUNDLE
from .._core.state import Need, Sizes
from .._core.status import Status
from .._core.warn import warn
from .._problem.constraints import Constraints
from .._problem.stray_slopes import widths, without_stray_slopes
from .._problem.terms import Indices, Rows, Terms, are_terms
from .._result.cuts import FEASIBILITY, Cuts
from .._result.result import Result
from .._result.term_cuts import cuts_of, term_cuts
from .._result.term_payloads import TermPayloads
from . import sparse_qp
from .archive import Archive, damaged
from .kept_cuts import warn_of_wrong_cut
from .qp_solvers import Region
from .run import Run
from .term_warm_start import Facts, Inheritance, metric_facts, take_metric

# Beyond this order of its factor, the active-set method is slower than the sparse solver.
_MOST_WORKING_ROWS = 1200
# As in fortran/subproblem/range_space/types.f90.
_QP_STATUSES = {Outcome.SOLVED: 0, Outcome.INEXACT: 0, Outcome.INFEASIBLE: 2}
_QP_FAILED = 3
_AGGREGATE = -1  # as in fortran/run/cuts.f90
_SIZED_PARTS = ("centre_values", "values", "entries", "users")  # give the rest of BundleSizes

# At a minimum no more than n terms have a kink, so models beyond a multiple of n add little.
_MODELS_PER_VARIABLE = 20
_LEAST_MODELS = 1000
_MOST_ENTRIES = 2_000_000  # in the cuts of one evaluation, unless there are few models
_FEW_MODELS = 100

_NO_START = (
    "Stalled: the sparse solvers found neither a feasible point nor a proof that there is none."
    " Scale the variables and the constraints, or start from a feasible point."
)


def _model_count(terms: Terms) -> int:
    count, slopes = terms.values.size, terms.slopes
    entries = slopes.entries.size if isinstance(slopes, Rows) else np.count_nonzero(slopes)
    affordable = max(_MOST_ENTRIES * count // max(int(entries), 1), _FEW_MODELS)
    return min(count, max(_MODELS_PER_VARIABLE * terms.n, _LEAST_MODELS), affordable)


class TermRun(Run):
    """Neighbouring terms share a model if there are too many. `groups` says which, from 0."""

    def __init__(
        self,
        x0: ArrayLike,
        constraints: Constraints,
        options: Mapping[str, Any],
        hess: Function | None,
        sparse: bool,
    ) -> None:
        """With `sparse`, the linear constraints stay so."""
        self._is_sparse = sparse
        super().__init__(x0, TERM_BUNDLE, None, constraints, options, hess)
        self.bundle = Bundle(BundleSizes(self.x.size, 0))
        self.groups: Indices = np.zeros(0, int)
        self.term_payloads = TermPayloads(self.payloads)
        self._inheritance: Inheritance | None = None
        self._is_plain = False  # the answers are a plain objective's, as with sparse constraints
        self._flat: Array | None = None
        self._region: Region | None = None
        self.note_solvers()

    def note_solvers(self) -> None:
        is_large = self.x.size > _MOST_WORKING_ROWS
        has_solver = is_large and sparse_qp.is_installed()
        if has_solver or self._is_sparse:  # one that is too old is refused before any evaluation
            for name in filter(find_spec, ("piqp", "clarabel")):
                solver_library(name)
        self.state["most_working"] = _MOST_WORKING_ROWS * has_solver
        self.state["is_delegated"] *= has_solver

    def _sizes(self, start: Array) -> tuple[Sizes, Array]:
        region = self.constraints
        sizes = Sizes(self.method.number, start.size, region.bounds is not None, region.rows)
        if self._is_sparse:
            sizes = sizes._replace(row_entries=max(region.compressed().entries.size, 1))
        require_room(
            self.method, sizes._replace(rows=0) if self._is_sparse else sizes, region.kinds
        )
        return sizes, start

    def begin(self) -> None:
        outcome = Outcome.SOLVED
        if self._is_sparse:
            outcome, self.x[:] = sparse_qp.nearest_point(self._sparse_region(), self.x)
        super().begin()
        if outcome is Outcome.UNFINISHED and self.state["status"] == Status.INFEASIBLE:
            self.state["status"] = Status.STALLED

    def _message(self, status: Status) -> str:
        is_delegated = self._is_sparse or self.state["is_delegated"]
        if status == Status.STALLED and is_delegated and not self.bundle["centre"]:
            return _NO_START
        return super()._message(status)

    def tell(self, f: Any, g: Any = None, payload: Any = None) -> None:
        """`f` may be the `Terms` themselves. A plain value is a sum of one term."""
        if not isinstance(f, Terms):
            self._is_plain = not are_terms(f, g)
            if self._is_plain:
                f = np.array([real("f", f)])
                g = None if g is None and not np.isfinite(f[0]) else [self._subgradient(g)]
            f = Terms.of_arrays(f, g, payload, self.x.size)
        if self.constraints.bounds is not None:
            f = without_stray_slopes(f, self._widths)
        groups = self._groups_for(f)
        normals, limits = f.constraints_at(self.x)
        flat = self.term_payloads.flattened(f)
        if groups.size > self.groups.size:
            self.groups = groups
            self.bundle = self.bundle.with_room(0, 0, int(groups[-1]) + 1)

        self.bundle["pending"] = 0
        is_finite, subgradient = bool(np.isfinite(f.f)), f.subgradient()
        if self._inheritance is not None:
            self._take_inheritance(self._inheritance, bool(np.isfinite(subgradient).all()))
        if is_finite or (
            f.values.size == groups.size and (flat is None) == (not self.payloads.form)
        ):
            values, slopes = f.grouped(groups)
            self.bundle = self.bundle.with_rows(slopes, values, np.arange(1, values.size + 1))
        # Even without a row, this makes room for the point.
        self.bundle = self.bundle.with_rows(Rows.of_dense(normals), -limits, 0)
        self._flat = flat
        self.state["is_partial"] = bool(f.missing) and not self.needs_the_rest(f)
        self.state["term_precision"] = precision = f.coarse_precision()
        self.state["trial_error"] = f.rounding() if is_finite and precision else 0
        if is_finite and not (self.state["best_source"] and f.f > self.state["best_f"]):
            self.state["sampled_noise"] = f.rounding()
        super().tell(f.f, subgradient, flat if is_finite else None)

    def inherit(self, facts: Facts, reuse: Function | bool) -> None:
        """Before `begin`. The earlier run may have had fewer variables."""
        if "term_scale" not in facts:
            warn("warm_start has no effect: it does not hold the metric and the cuts of a sum")
            return
        if facts["term_centre"]:
            take_metric(self.state, facts)
        if not reuse:
            return
        if facts["term_nonconvex"].any() or facts["by_differences"]:
            warn("reuse_cuts has no effect: the earlier cuts need not lie below their terms")
        elif callable(reuse) and facts["payload_form"] is None:
            warn("reuse_cuts has no effect: its function needs payloads, and warm_start has none")
        else:
            self.state["stated_convex"] = 1
            self._inheritance = Inheritance.of(facts, reuse, self.x.copy())

    def _take_inheritance(self, heritage: Inheritance, is_finite: bool) -> None:
        """The terms' cuts wait for the first finite evaluation, which shows whether they fit."""
        is_due = (heritage.cuts.owners == FEASIBILITY) | is_finite
        self._inheritance = None if is_finite else heritage.only(~is_due)
        if is_finite and heritage.cuts.groups.size:
            fits = np.array_equal(heritage.cuts.groups, self.groups)
            if not fits or self.payloads.form not in (None, heritage.facts["payload_form"]):
                what = "form of the payloads" if fits else "number of terms"
                warn(f"reuse_cuts has no effect: the {what} differs from the earlier run's")
                return
        self.bundle, payloads = heritage.only(is_due).written_into(self.bundle)
        if self.payloads.form is not None:
            self.term_payloads.keep(payloads)
            if payloads:
                self.payloads.admit(heritage.facts["payload_types"])

    def cuts(self) -> Cuts:
        """Those of the bundle, with their heights at the best point."""
        return cuts_of(self.bundle.contents(), self.groups, self.state["best_x"].copy())

    def needs_the_rest(self, terms: Terms) -> bool:
        """Whether x could be the best point, by the models of the terms that are missing."""
        if terms.feasibility_cuts:
            return False
        if not self.bundle["centre"] or terms.values.size != self.groups.size:
            return True
        cuts, values = self.cuts(), np.bincount(self.groups, terms.values)
        models = np.full(values.size + 1, -np.inf)  # the last is for the feasibility cuts
        np.maximum.at(models, cuts.owners, cuts.heights_at(self.x))
        silent = self.groups[terms.missing]
        values[silent] = models[silent]
        return not values.sum() > self.state["best_f"] + self.state["limits"][0]

    @cached_property
    def _widths(self) -> Array:
        state, rows = self.state, self.constraints.compressed()
        return widths(state["lower"], state["upper"], rows, state["row_lower"], state["row_upper"])

    def _flattened(self, payload: Array) -> Array:
        return payload

    def _groups_for(self, terms: Terms) -> Indices:
        """They are fixed by the first finite evaluation."""
        count = terms.values.size
        if not np.isfinite(terms.f) or count == self.groups.size:
            return self.groups
        if self.groups.size:
            raise ValueError(f"there are {count} terms, but before there were {self.groups.size}")
        if self._inheritance is not None and self._inheritance.cuts.groups.size == count:
            return self._inheritance.cuts.groups
        return np.arange(count) * _model_count(terms) // count

    def _step(self) -> int:
        if self.request == Need.SUBPROBLEM and self.state["is_delegated"]:
            self._solve_subproblem()
        bundle = self.bundle
        was_pending = bool(bundle["pending"])
        try:
            request = _driver.step_with_bundle(self._memory, bundle.sizes, bundle.memory)
        finally:  # Ctrl-C during the step acts as it returns, and a checkpoint may follow
            if self.payloads.form is not None:
                self._follow_payloads(was_pending and not bundle["pending"])
            bundle["pending"] = bundle["folds"] = 0
        if self.state["term_is_refuted"] and not self.cuts_refuted:
            self.cuts_refuted = True
            warn_of_wrong_cut()
        if self._is_sparse and request == Need.VALUE:
            units = self.state["term_units"]
            self.x[:] = sparse_qp.corrected(self.x, self._sparse_region(), units)
        return request

    def _follow_payloads(self, took_evaluation: bool) -> None:
        bundle, payloads = self.bundle, self.term_payloads
        news = {int(bundle["newest"]): self._flat} if took_evaluation else {}
        payloads.keep(news)
        if folds := int(bundle["folds"]):
            log = (bundle[f"fold_{name}"][:folds] for name in ("owners", "places", "shares"))
            payloads.keep({int(bundle["folded"]): payloads.combined(self.groups, *log)})
        payloads.keep({place: None for place in payloads.places if not bundle["users"][place - 1]})

    def _sparse_region(self) -> Region:
        if self._region is None:
            from scipy import sparse

            state, n, rows = self.state, self.x.size, self.constraints.compressed()
            lower, upper = self.constraints.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
            self._region = Region(
                lower,
                upper,
                sparse.csr_array(rows[::-1], (state.sizes.rows, n)),
                state["row_lower"],
                state["row_upper"],
            )
        return self._region

    def _solve_subproblem(self) -> None:
        from scipy import sparse

        state, held = self.state, self.bundle.contents()
        shape, centre = (int(held["count"]), self.x.size), state["qp_centre"]
        slopes = sparse.csr_array((held["entries"], held["columns"] - 1, held["starts"]), shape)
        found = sparse_qp.solve(
            self._sparse_region(),
            sparse_qp.Cuts(slopes, held["lowered"], held["owners"]),
            centre,
            state["qp_scale"] * state["term_diagonal"],
            float(state["qp_decrease"]),
        )
        state["qp_status"] = _QP_STATUSES.get(found.outcome, _QP_FAILED)
        if not state["qp_status"]:
            self.x[:], held["weights"][:] = found.point, found.weights
            state["qp_row_multipliers"] = found.row_multipliers
            state["qp_bound_multipliers"] = found.bound_multipliers[
                : centre.size * state.sizes.bounds
            ]

    def facts(self) -> dict[str, Any]:
        payloads = self.term_payloads.places
        return {
            **{f"term_{name}": part for name, part in self.bundle.contents().items()},
            **metric_facts(self.state),
            "term_groups": self.groups,
            "term_is_plain": self._is_plain,
            "term_payload_places": np.array(list(payloads), int),
            "term_payloads": np.array(list(payloads.values())),
        }

    def take_facts(self, facts: Archive) -> None:
        self.groups = facts["term_groups"]
        self._is_plain = "term_is_plain" in facts and bool(facts["term_is_plain"])
        self.cuts_refuted = bool(self.state["term_is_refuted"])
        sizes = (facts.shape(f"term_{name}")[0] for name in _SIZED_PARTS)
        self.bundle = Bundle(BundleSizes(self.x.size, *sizes))
        for name in PARTS:
            if name in OPTIONAL_PARTS and f"term_{name}" not in facts:
                continue
            if facts.shape(f"term_{name}") != self.bundle[name].shape:
                raise damaged(
                    facts.name, f"term_{name} has the shape {facts.shape(f'term_{name}')}"
                )
            facts.copy(f"term_{name}", self.bundle[name])
        if not self.bundle.is_consistent():
            raise damaged(facts.name, "its terms' cuts have indices that are out of range")
        places = facts["term_payload_places"].tolist()
        self.term_payloads.places = dict(zip(places, facts.rows("term_payloads"), strict=True))
        self.note_solvers()

    def result(self) -> Result:
        state, held = self.state, self.bundle.contents()
        slots = np.flatnonzero(state["cut_sources"][: state["cut_count"]] == _AGGREGATE).tolist()
        halves = held["first_half"], held["weights"] - held["first_half"]
        weights = np.zeros(held["weights"].size)
        for slot, half in zip(slots, halves, strict=False):
            weights += 2 * half * state["cut_weights"][slot]
            self.payloads.slots.pop(slot, None)
            mean = self.term_payloads.combined(
                self.groups, held["owners"], held["places"], 2 * half
            )
            if mean is not None:
                self.payloads.slots[slot] = mean
        result = super().result()
        result.certificate["terms"] = term_cuts(held, weights, self.groups)
        return result
