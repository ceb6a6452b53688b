"""Which kind of run a problem gets: the method for sums also takes large sparse constraints."""

from collections.abc import Mapping
from typing import Any

from .._core.checks import Array, Function
from .._core.memory import TooLargeError
from .._core.methods import PVAR, SHARED_OPTIONS, TERM_BUNDLE, VMC, Method, choose
from .._core.policy import MOST_SQUARE_ORDER
from .._core.state import Sizes
from .._core.warn import warn
from .._problem.constraints import Constraints
from . import sparse_qp
from .run import Run
from .term_run import TermRun

_LEAST_SPARSE_SIZE = 1_000_000  # elements; a smaller matrix may as well be dense
_MOST_DENSE_BYTES = 500_000_000  # a dense method needs fewer evaluations, so it is kept that far

_INSTALL = (
    " The extra `sparse` keeps sparse constraints sparse. Install it with `pip install piqp"
    ' clarabel scipy`, or in a clone of nonsmooth with `pip install ".[sparse]"`.'
)


def is_automatic(method: str | Method | None) -> bool:
    return method is None or (isinstance(method, str) and method.lower() == "auto")


def _has_large_sparse_rows(region: Constraints) -> bool:
    is_sparse = any(hasattr(linear.normals, "tocsr") for linear in region.linear)
    return is_sparse and region.rows * region.n >= _LEAST_SPARSE_SIZE


def _can_take(region: Constraints, options: Mapping[str, Any]) -> bool:
    """Another method's options ask for that method."""
    given = {name for name, value in options.items() if value is not None}
    return not region.nonlinear and given <= SHARED_OPTIONS.keys()


def suits_terms(region: Constraints, options: Mapping[str, Any]) -> bool:
    fits = region.n <= MOST_SQUARE_ORDER or sparse_qp.is_installed()
    return fits and _can_take(region, options)


def new_run(
    x0: Array,
    method: str | Method | None,
    region: Constraints,
    options: Mapping[str, Any],
    hess: Function | None,
) -> Run:
    chosen = choose(method, region.n, region.kinds)
    could_be_sparse = _has_large_sparse_rows(region) and _can_take(region, options)
    is_sparse = could_be_sparse and sparse_qp.is_installed()
    if is_sparse and is_automatic(method):
        sizes = Sizes(chosen.number, region.n, region.bounds is not None, region.rows)
        if 8 * region.n**2 > _MOST_DENSE_BYTES or sizes.nbytes > _MOST_DENSE_BYTES:
            chosen = TERM_BUNDLE
    try:
        if chosen is TERM_BUNDLE:
            return TermRun(x0, region, options, hess, is_sparse)
        run = Run(x0, chosen, None, region, options, hess)
    except TooLargeError as error:
        if could_be_sparse and not is_sparse:
            raise TooLargeError(f"{error}{_INSTALL}") from None
        raise
    if could_be_sparse and not is_sparse and 8 * region.rows * region.n > _MOST_DENSE_BYTES:
        warn(f"The constraints are made dense, in {run.state.sizes.nbytes / 1e9:.1f} GB.{_INSTALL}")
    run.is_automatic = is_automatic(method) and _can_take(region, options)
    return run


def warn_of_idle_arguments(run: Run) -> None:
    name = run.method.name
    if run.hess is not None and not run.method.uses_hessian:
        warn(f"the Hessian has no effect: method {name!r} uses none, but 'pnew' does")
    if "bundle_size" in run.settings and run.method in (PVAR, VMC):
        warn(
            f"bundle_size does not limit the cuts that method {name!r} keeps for its certificate;"
            " it only counts the points from which step lengths are guessed"
        )


def with_terms(run: Run) -> Run:
    """In its place a run that uses terms, if these are its first answer and its method is free."""
    if not run.is_automatic or run.state["evaluations"] or not suits_terms(run.constraints, {}):
        return run
    other = new_run(run.x0, TERM_BUNDLE, run.constraints, {}, run.hess)
    other.settings, other.deadline, other.shapes = run.settings, run.deadline, run.shapes
    other.apply(run.settings)
    other.state["nonconvex"] = run.state["nonconvex"]
    other.x[:] = run.x
    other.begin()
    other.x[:] = run.x  # the point that was asked for, to the last digit
    return other
