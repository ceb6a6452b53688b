"""How far a value is from the minimum."""

SOLVED = 1e-6
WRONG = 1e-4  #: a success at a larger gap is false


def gap(f: float, best: float) -> float:
    """Relative to the minimum, or f itself where that is 0. It owes nothing to the start."""
    return (f - best) / (abs(best) or 1)
