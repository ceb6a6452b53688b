"""The classic routines, as the reports of 1997 define them.

The later editions are the modules `toms811` and `guide`.
"""

from ._call import Result
from ._modules import plqdf1
from ._statistics import stat
from ._workspace import Workspace

__all__ = [
    "Result",
    "Workspace",
    "plqdf1",
    "stat",
]
