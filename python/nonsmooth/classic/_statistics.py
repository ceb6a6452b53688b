"""The counters of COMMON /STAT/."""

from typing import NamedTuple

from nonsmooth import _classic

from ._checks import integer


class Counters(NamedTuple):
    """What one call has counted."""

    ndecf: int
    nres: int
    nred: int
    nrem: int
    nadd: int
    nit: int
    nfv: int
    nfg: int
    nfh: int


class Common:
    """COMMON /STAT/ itself: one for the whole process.

    Attributes
    ----------
    nit, nfv, nfg, nfh : int
        Iterations, and evaluations of f, of the gradient and of the Hessian.
    ndecf, nres, nred, nrem, nadd : int
        Factorizations, restarts, reductions in the last search, and changes of the active set.

    Examples
    --------
    >>> from nonsmooth import classic, problems
    >>> p = problems.get("cb2")
    >>> result = classic.pbunu(p.fun, p.x0, mit=3)
    >>> classic.stat.nit
    3
    """

    __slots__ = ()

    def __getattr__(self, name: str) -> int:
        if name not in Counters._fields:
            raise AttributeError(f"/STAT/ has no {name!r}, only {', '.join(Counters._fields)}")
        return int(getattr(_classic.stat, name))

    def __setattr__(self, name: str, value: int) -> None:
        self.__getattr__(name)
        setattr(_classic.stat, name, integer(name, value))

    def __dir__(self) -> tuple[str, ...]:
        return Counters._fields

    def __repr__(self) -> str:
        return "stat(" + ", ".join(f"{name}={getattr(self, name)}" for name in self.__dir__()) + ")"


stat = Common()
