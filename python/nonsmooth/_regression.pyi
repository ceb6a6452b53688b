from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

def fit(
    sizes: Sequence[int],
    seconds: float,
    values: NDArray[np.float64],
    columns: NDArray[np.intc],
    starts: NDArray[np.int64],
    b: NDArray[np.float64],
    weights: NDArray[np.float64],
    extra_values: NDArray[np.float64],
    extra_columns: NDArray[np.intc],
    extra_starts: NDArray[np.int64],
    kinks: NDArray[np.float64],
    quantiles: NDArray[np.float64],
    x: NDArray[np.float64],
    losses: NDArray[np.float64],
    multipliers: NDArray[np.float64],
    outcomes: NDArray[np.intc],
) -> None: ...
def watch_signals() -> None: ...
