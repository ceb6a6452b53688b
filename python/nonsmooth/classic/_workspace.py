"""The variables of a program that calls the classic modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _checks

# What the solvers pass to their modules, and a caller would otherwise have to look up.
_RECOMMENDED: dict[str, Any] = {
    **{"eta0": 1e-15, "eta1": 1e-15, "eta2": 1e-4, "eta9": 1e60, "eps7": 1e-10, "eps9": 1e-8},
    **{"fmin": -1e60, "fmax": 1e60, "mred": 20},
}
_SIZES = ("nf", "na", "nc")
_SCALARS = """
    eta f fo fp fub gmax gnorm p po pp r rmax rmin rp snorm to tolf tolg tolp tols umax
    xnorm idecf iterd iterm iterq iters kbc kbf mal mes mes2 mos n nit ntesf ntesx
    iext iterh kd kit ld mec met nred
"""


def _shapes(nf: int, na: int, nc: int) -> dict[str, tuple[int, ...]]:
    packed = nf * (nf + 1) // 2
    groups: dict[str, tuple[int, ...]] = {
        "x ix xl xu g s xo go xs gs": (nf,),
        "iaa az": (nf + 1,),
        "h hf": (packed,),
        "ar": (packed + nf + 1,),
        "ia afd": (na,),
        "af": (5 * na,),
        "ag": (na, nf),
        "ah": (na, packed),
        "cf ic cl cu": (nc,),
        "cg": (nc, nf),
        " ".join([*_SIZES, *_RECOMMENDED, _SCALARS]): (),
    }
    return {name: shape for names, shape in groups.items() for name in names.split()}


class Workspace:
    """The arguments of the modules, as attributes with their Fortran names in lower case.

    A module reads and writes them in place. The sizes `nf`, `na` and `nc` are fixed. Everything
    else starts as 0, but ETA0, ETA1, ETA2, ETA9, EPS7, EPS9, FMIN, FMAX and MRED start as the
    solvers pass them.
    Assigning to an array checks and copies the value. `ag` and `cg` have one vector in each row.
    `h` and `hf` are packed, and also take a square matrix; `h` takes a diagonal and `af` the `na`
    values of a QP in their leading places.

    A workspace also holds what the original keeps between calls in static storage, so each
    minimization needs its own, and different ones do not disturb each other.

    Parameters
    ----------
    nf, na, nc : int
        The numbers of variables, of cuts or pieces, and of linear constraints.
    **values
        The first value of any other argument.

    Examples
    --------
    >>> from nonsmooth import classic
    >>> work = classic.Workspace(nf=2, na=3, h=[[2, 1], [1, 3]])
    >>> work.h
    array([2., 1., 3.])
    """

    _shapes: dict[str, tuple[int, ...]]
    _arrays: dict[str, NDArray[Any]]
    _kept: dict[str, Any]

    def __init__(self, nf: int, na: int, nc: int = 0, **values: Any) -> None:
        sizes = [
            _checks.integer(name, size, _checks.at_least(least))
            for name, size, least in zip(_SIZES, (nf, na, nc), (1, 1, 0), strict=True)
        ]
        vars(self).update(_shapes=_shapes(*sizes), _arrays={}, _kept={})
        for name, size in zip(_SIZES, sizes, strict=True):
            self._flat(name)[0] = size
        for name, value in (_RECOMMENDED | values).items():
            setattr(self, name, value)

    def _flat(self, name: str) -> NDArray[Any]:
        """An argument's memory, made when it is first needed. Types go by the first letter."""
        if name not in self._shapes:
            raise AttributeError(f"no module has an argument {name!r}")
        if name not in self._arrays:
            size = max(1, int(np.prod(self._shapes[name])))
            self._arrays[name] = np.zeros(size, np.intc if name[0] in "ijklmn" else np.float64)
        return self._arrays[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        flat, shape = self._flat(name), self._shapes[name]
        return flat[: np.prod(shape)].reshape(shape) if shape else flat.item()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SIZES:
            raise AttributeError(f"{name} is fixed; make a new Workspace for other sizes")
        flat, shape = self._flat(name), self._shapes[name]
        is_integer = flat.dtype == np.intc
        if not shape:
            value = (_checks.integer if is_integer else _checks.real)(name, value)
        elif len(shape) == 2:
            value = _checks.rows(name, value, *shape)
        elif name == "hf" or (name == "h" and np.shape(value) != (self.nf,)):
            value = _checks.packed(name, value, self.nf)
        else:
            short = name == "h" or (name == "af" and np.size(value) != flat.size)
            size = {"h": self.nf, "af": self.na}[name] if short else shape[0]
            value = (_checks.integers if is_integer else _checks.reals)(name, value, size)
        flat[: np.size(value)] = np.ravel(value)

    def __dir__(self) -> list[str]:
        return list(self._shapes)

    def __repr__(self) -> str:
        return f"Workspace(nf={self.nf}, na={self.na}, nc={self.nc})"


def arguments(work: Workspace, names: str) -> list[NDArray[Any]]:
    """What Fortran gets for these names, after a check of the codes among them."""
    if not isinstance(work, Workspace):
        raise TypeError(f"work must be a Workspace, not {work!r}")
    wanted = names.split()
    if "ix" in wanted and work.kbf > 0:
        _checks.limits(("xl", "xu"), _checks.codes("ix", work.ix), work.xl, work.xu)
    if "ic" in wanted and work.kbc > 0:
        _checks.limits(("cl", "cu"), _checks.codes("ic", work.ic), work.cl, work.cu)
    return [work._flat(name) for name in wanted]
