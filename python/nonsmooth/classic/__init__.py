"""The classic routines, as the reports of 1997 define them.

The later editions are the modules `toms811` and `guide`.
"""

from ._call import Result
from ._statistics import stat

__all__ = [
    "Result",
    "stat",
]
