"""How a run ends, and what to tell the user."""

from enum import IntEnum


class Status(IntEnum):
    """How a run ended. It is the same for all methods.

    Attributes
    ----------
    SUCCESS
        0: the stationarity test passed.
    STALLED
        1: there is no more progress, and the test has not passed.
    BUDGET_SPENT
        2: `maxfev`, `maxiter` or `max_seconds` was reached.
    INFEASIBLE
        3: no feasible point was found.
    UNBOUNDED
        4: f seems unbounded below.
    NOT_FINITE
        5: NaN or infinity, which shorter steps did not avoid.
    STOPPED
        6: the callback raised StopIteration.
    TARGET_REACHED
        7: f is at or below `target`. It counts as success, but x need not be a minimum.
    RUNNING
        -1: a `Solver` has not ended.

    Examples
    --------
    >>> import nonsmooth
    >>> nonsmooth.minimize(lambda x: (x[0], [1.0]), [0.0], jac=True).status
    <Status.UNBOUNDED: 4>
    """

    __module__ = "nonsmooth"  # where pickles find it

    RUNNING = -1
    SUCCESS = 0
    STALLED = 1
    BUDGET_SPENT = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NOT_FINITE = 5
    STOPPED = 6
    TARGET_REACHED = 7


MESSAGES = {
    Status.RUNNING: "The run has not ended yet; x is the best point so far.",
    Status.SUCCESS: "The stationarity test passed.",
    Status.STALLED: (
        "The method stalled before the stationarity test passed. Check the subgradient with"
        " nonsmooth.check_subgradient. If it is right, f may be too noisy or too badly scaled for"
        " this accuracy: loosen tol, rescale, or start again from x."
    ),
    Status.BUDGET_SPENT: (
        "The budget was spent before the stationarity test passed. Raise maxfev or maxiter, or"
        " loosen tol. If f has stopped falling, check the subgradient with"
        " nonsmooth.check_subgradient."
    ),
    Status.INFEASIBLE: (
        "The problem is infeasible: no point near x violates the constraints less. Check them for"
        " contradictions; if they are not convex, try another start."
    ),
    Status.UNBOUNDED: (
        "f seems unbounded below. Check its sign, or add the missing bounds or constraints."
    ),
    Status.NOT_FINITE: (
        "A value or a subgradient was not finite (NaN or infinite), and shorter steps did not help;"
        " x is the best point so far. Add bounds or a constraint to keep x where the functions are"
        " defined, and check the subgradient at kinks."
    ),
    Status.STOPPED: "The callback stopped the run; x is the best point so far.",
    Status.TARGET_REACHED: "f has reached the target; x need not be a minimum.",
}
GAP_PROVED = "The lower bound proves the gap that was asked for, if f is convex."
OUT_OF_TIME = "max_seconds ran out before the stationarity test passed; x is the best point so far."

# By what sets the accuracy, as in fortran/termination/scales.f90. 0 stands for tol.
LIMITED_ACCURACY = {
    1: "f is within {accuracy:.1e} of the minimum, as atol asks.",
    2: "Rounding errors in f limit the accuracy to {accuracy:.1e}.",
    3: "The minimum is 0, to an accuracy of {accuracy:.1e}.",
    4: "The values have noise of about {noise:.1e}, which limits the accuracy to {accuracy:.1e}.",
    5: (
        "The values have errors of about {noise:.1e}, and with finite differences that limits the"
        " accuracy to {accuracy:.1e}."
    ),
}
# As in fortran/termination/stationarity.f90.
EVIDENCE = (None, "stationarity", "checks", "proof")
WITHOUT_SEARCH = (
    "Only stationarity was shown: no full search for flat valleys can be afforded at this size or"
    " under this method. Centre the columns of your data, and drop those that are nearly collinear."
)
ON_A_PLATEAU = "f is constant around x, which may be a plateau and no minimum. Try another start."
RUNNING_OFF = (
    "x kept growing while f hardly fell, so the infimum may lie at infinity, with x growing without"
    " limit. Bound x, or add a penalty on its size."
)
UNINFORMATIVE = (
    "The values of f near x cannot show a minimum: they do not change at all, or they jump with the"
    " last digits of x. Check that f depends on x, and that x has not grown out of bounds."
)
AT_THE_EDGE = (
    "The method stalled at the edge of f's domain: every step that promised a decrease gave an"
    " infinite value. x is the best point so far. State that edge as a bound or a constraint, so"
    " that the method can move along it."
)
MAY_BE_AT_THE_EDGE = (
    "Some of the last steps gave an infinite value. If x is at the edge of f's domain, state that"
    " edge as a bound or a constraint."
)
STALLED_WITH_FEW_CUTS = (
    "f has stopped falling, but the few cuts that this method keeps do not pass the stationarity"
    " test. Where many kinks meet, that is common even near the minimum. Check the subgradient with"
    ' nonsmooth.check_subgradient; then raise bundle_size, or use method="metric-bundle" if the'
    " size allows."
)
NOT_FINITE_AT_START = (
    "A value or a subgradient is not finite (NaN or infinite) at the start. Choose an x0 at which"
    " the functions are defined."
)
EMPTY_POLYHEDRON = (
    "The problem is infeasible: no point satisfies the bounds and linear constraints. Check them"
    " for contradictions."
)
