"""Checkpoints: a versioned .npz file without pickles. docs/long-runs.md describes the format.

The internal state means something only to the build that wrote it. Any other build goes on from
the plain facts that lie beside it.
"""

import hashlib
import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import _driver
from .._core.checks import Function, unknown
from .._core.methods import METHODS, SHARED_OPTIONS, checked_options
from .._core.status import Status
from .._problem.constraints import Constraints, Linear
from .run import Run

FORMAT = 1

_OF_A_STORE = "count best points subgradients values spreads weights owners sources stamps"
_FACTS = [
    *"""
    tol max_evaluations max_iterations status evaluations iterations stationarity
    first_x first_f first_slope best_x best_f best_violation best_source best_constraints reach
    largest_slopes f_scale x_scale measures limits constraint_slack constraint_unit
    lower upper normals row_lower row_upper constraint_lower constraint_upper
    bound_multipliers row_multipliers metric_root nonconvex x
    """.split(),  # noqa: SIM905
    *(f"{store}_{name}" for store in ("cut", "con") for name in _OF_A_STORE.split()),
]
_REGION = ("normals", "row_lower", "row_upper", "constraint_lower", "constraint_upper")


@cache
def _build() -> str:
    return hashlib.sha256(Path(_driver.__file__).read_bytes()).hexdigest()


def _encoded(value: Any) -> Any:
    return value.item()  # a NumPy scalar among the keys of a payload


def _hashable(form: Any) -> Any:
    """JSON has turned the tuples among the keys of a payload into lists."""

    def key(item: Any) -> Any:
        return tuple(map(key, item)) if isinstance(item, list) else item

    if form is None or form[0] == "array":
        return form
    if form[0] == "list":
        return ["list", [_hashable(part) for part in form[1]]]
    return ["dict", [[key(name), _hashable(part)] for name, part in form[1]]]


def _contents(run: Run) -> dict[str, Any]:
    state, journal = run.state, run.journal()
    settings = {
        "method": run.method.name,
        "options": run.settings,
        "hess": run.hess is not None,
        "constraints": [
            ["linear" if isinstance(c, Linear) else "nonlinear", c.limits[0].size]
            for c in run.constraints.all
        ],
        "payload": run.payloads.form,
        "build": _build(),
    }
    return {
        "format": FORMAT,
        "settings": json.dumps(settings, default=_encoded),
        **{name: state[name] for name in _FACTS if name in state},
        "history": journal,
        "payload_slots": np.array(list(run.payloads.slots), int),
        "payloads": np.array(list(run.payloads.slots.values())),
        "state": state.memory,
    }


def save(run: Run, path: str | os.PathLike[str]) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write the checkpoint {path}: its folder does not exist")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **_contents(run))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is no complete .npz file")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                version = int(archive["format"])
                facts = dict(archive) if version == FORMAT else {}
            settings = json.loads(str(facts["settings"])) if facts else {}
        except (EOFError, KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(_damaged(path, error)) from None
    if version != FORMAT:
        raise ValueError(
            f"{path} has checkpoint format {version}, but this release reads format {FORMAT}."
            " If a newer release of nonsmooth wrote it, upgrade."
        )
    return settings, facts


def _damaged(path: object, error: Exception) -> str:
    return f"{path} is truncated, damaged or not a checkpoint of nonsmooth ({error})"


def _stored_constraints(layout: list[Any], facts: Mapping[str, Any]) -> list[Any]:
    if any(kind == "nonlinear" for kind, _ in layout):
        raise ValueError("the run has nonlinear constraints; pass all its constraints again")
    ends = np.cumsum([count for _, count in layout], dtype=int)
    blocks = (np.split(facts[name], ends)[:-1] for name in _REGION[:3])
    return [SimpleNamespace(A=a, lb=lb, ub=ub) for a, lb, ub in zip(*blocks, strict=True)]


def _fits(region: Constraints, facts: Mapping[str, Any]) -> bool:
    stored = facts["lower"], facts["upper"]
    return region.n == facts["best_x"].size and np.array_equal(region.bounds or ([], []), stored)


def _rebuilt(settings: Mapping[str, Any], facts: Mapping[str, Any], hess: Any, given: Any) -> Run:
    method = METHODS[settings["method"]]
    if hess is None and settings["hess"] and method.uses_hessian:
        raise ValueError("the run was started with hess; pass it again")
    if given is None:
        given = _stored_constraints(settings["constraints"], facts)
    bounds = SimpleNamespace(lb=facts["lower"], ub=facts["upper"]) if facts["lower"].size else None
    if isinstance(given, Constraints) and not _fits(given, facts):
        raise ValueError("the size or the bounds differ from those of the checkpoint")
    size = settings["options"].get("bundle_size")
    hess = hess if settings["hess"] else None
    run = Run(facts["best_x"], method, bounds, given, {"bundle_size": size} if size else {}, hess)
    if not all(np.array_equal(run.state[name], facts[name]) for name in _REGION):
        raise ValueError("the constraints differ from those of the checkpoint")
    run.settings = settings["options"]
    run.journals = [facts["history"]]
    run.payloads.form = _hashable(settings["payload"])
    run.payloads.slots = dict(zip(facts["payload_slots"].tolist(), facts["payloads"], strict=True))
    return run


def _take_facts(run: Run, facts: Mapping[str, Any]) -> None:
    state = run.state
    run.apply(run.settings)
    for name in _FACTS:
        if name in state and name in facts:
            part = state[name]
            if name[:4] in ("cut_", "con_") and part.ndim:  # a store may have another capacity
                part[: len(facts[name])] = facts[name][: len(part)]
            else:
                part[...] = facts[name]
    for store in ("cut", "con"):
        count = min(int(state[f"{store}_count"]), state[f"{store}_values"].size)
        state[f"{store}_count"], state[f"{store}_best"] = count, 0
    if state["best_source"]:
        state["x"] = state["best_x"]


def load(
    path: str | os.PathLike[str],
    hess: Function | None,
    constraints: Constraints | Any,
    limits: Mapping[str, Any],
) -> tuple[Run, bool]:
    """The run, and whether it still waits for the point at which it was saved."""
    for name in limits.keys() - SHARED_OPTIONS.keys():
        raise ValueError(unknown("option", name, SHARED_OPTIONS))
    settings, facts = _read(path)
    try:
        run = _rebuilt(settings, facts, hess, constraints)
        state, changes = run.state, checked_options(run.method, limits)
        status = Status(int(facts["status"]))
        changes = {name: value for name, value in changes.items() if value != facts[name]}
        reopens = status == Status.STOPPED or (status != Status.RUNNING and bool(changes))
        exact = settings["build"] == _build() and facts["state"].shape == state.memory.shape
        # A run that was ended from outside or by its budget has its next request ready.
        exact &= not reopens or status in (Status.BUDGET_SPENT, Status.STOPPED)
        if exact:
            state.memory[:] = facts["state"]
        else:
            _take_facts(run, facts)
    except KeyError as error:
        raise ValueError(_damaged(path, error)) from None
    run.settings |= changes
    run.apply(changes)
    if exact:
        run.request = _driver.reopen(state.memory) if reopens else int(state["request"])
    elif reopens or status == Status.RUNNING:
        state["status"] = Status.RUNNING
        run.begin()
    return run, exact
