"""Whether the conic solves would take longer than a run on subgradients.

Times are estimated from sizes, in the seconds of one core, so that a run can be repeated exactly.
"""

from .._core.interior_point import ConicProblem
from .._tracing.nodes import Opaque
from .._tracing.tape import Tape
from .cones import SEMIDEFINITE
from .graph import CannotHold
from .subproblem import Subproblem

_AFFORDABLE = 1.5  # for all the conic solves of a run
_SOLVES = 7  # in a usual run whose model is not exact
_TRIAL_SHARE = 0.7  # of their time, which the default method gets first
_SPARSE = 20  # entries for each row, and of the factor for each of those, in a sparse problem

_BUILDING = 0.3e-6  # a model, for each entry of the tape
_SOLVING = 3e-6  # a conic problem, for each entry of its factor
_BLOCKED = 6  # a semidefinite cone's square block costs as this many times fewer entries
_FACTORING = 1e-9  # and for each operation of one factorization
# A call with its subgradient and the default method's step.
_CALL, _NODE, _ELEMENT, _ENTRY, _VARIABLE = 50e-6, 12e-6, 10e-9, 0.7e-9, 0.4e-6


class TooCostly(CannotHold):
    """`calls` take the default method about as long as the conic solves would."""

    def __init__(self, tape: Tape, seconds: float) -> None:
        super().__init__("conic solves would take longer")
        each = _CALL + _NODE * len(tape.nodes) + _ELEMENT * tape.size + _ENTRY * _entries(tape)
        self.calls = 1 + int(_TRIAL_SHARE * seconds / (each + _VARIABLE * tape.n))


def _entries(tape: Tape) -> int:
    return sum(node.entries for node in tape.nodes)


def _require_cheap(tape: Tape, seconds: float) -> None:
    """A wrapped function may be a simulator, beside which no solve counts."""
    if seconds > _AFFORDABLE and not any(isinstance(node, Opaque) for node in tape.nodes):
        raise TooCostly(tape, seconds)


def weigh_tape(tape: Tape) -> None:
    """With dense data, even to build the model may take too long."""
    entries = _entries(tape)
    if entries > _SPARSE * tape.size and _BUILDING * entries * _SOLVES > _AFFORDABLE:
        _require_cheap(tape, (_BUILDING + _SOLVING) * entries)


def weigh_matrices(subproblem: Subproblem, problem: ConicProblem | None = None) -> None:
    """By the problem's factor, or before that is known by its matrices.

    No method does better than one sparse solve.
    """
    model, order = subproblem.model, sum(subproblem.matrix.shape)
    entries = subproblem.entries + subproblem.hessian.nnz / 2 + order
    fill = problem.fill() if problem else 1.0 + (subproblem.entries > _SPARSE * order)
    cones = subproblem.cones
    factor = fill * entries + sum(cones.lengths[cones.kinds == SEMIDEFINITE] ** 2) / _BLOCKED
    if model.is_exact and entries <= _SPARSE * order and factor <= _SPARSE * entries:
        return
    tape = model.trace.tape
    each = _BUILDING * _entries(tape) + _SOLVING * factor + _FACTORING * factor**2 / order
    _require_cheap(tape, each * (1 if model.is_exact else _SOLVES))
