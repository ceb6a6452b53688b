"""How many threads the products with a large metric may use."""

import os
import sys
import threading

from . import cgroups

# The first of these that holds a number counts. OpenMP's may list one for each level of nesting.
_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_MOST_BY_DEFAULT = 8  # the products are bound by the memory's speed


def _stated(name: str) -> int:
    first = os.environ.get(name, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def _is_one_of_many() -> bool:
    """This is a worker of the user's own threads, processes or MPI job."""
    processes = sys.modules.get("multiprocessing")
    return (
        threading.current_thread() is not threading.main_thread()
        or (processes is not None and processes.parent_process() is not None)
        or any(_stated(name) > 1 for name in _MPI_SIZES)
    )


def thread_count() -> int:
    if _is_one_of_many():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = next(filter(None, map(_stated, _VARIABLES)), _MOST_BY_DEFAULT)
    # A thread beyond the quota would have the others throttled while they wait for it.
    return max(int(min(wanted, cores or 1, cgroups.cpu_quota())), 1)
