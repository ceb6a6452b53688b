"""SciPy's sparse matrices, as users give them."""

from copy import copy
from typing import Any


def sound(name: str, matrix: Any) -> Any:
    """The same object. SciPy accepts indices out of range, and then writes out of bounds."""
    if hasattr(matrix, "check_format"):
        try:
            copy(matrix).check_format(full_check=True)  # which may replace the arrays
        except ValueError as error:
            raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    return matrix
