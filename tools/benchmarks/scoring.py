"""How far a value is from the minimum."""

SOLVED = 1e-6
WRONG = 1e-3  #: a success at a larger gap is false


def gap(f: float, best: float, first: float) -> float:
    """Relative to the minimum's size, and to a hundredth of the way there from the first value."""
    return (f - best) / (abs(best) + abs(first - best) / 100)
