"""A run as the entries of a checkpoint, and back.

The internal state means something only to the build that wrote it. Any other build goes on from
the plain facts that lie beside it.
"""

import json
import os
from collections.abc import Callable, Mapping
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import _driver
from .._core.checks import Array, Function
from .._core.methods import METHODS, SHARED_OPTIONS, STAGED, TERM_BUNDLE, checked_options
from .._core.status import Status
from .._core.warn import warn
from .._problem.constraints import Constraints, Linear, sparse_rows
from .._problem.shapes import Shapes
from . import archive, payload_keys
from .any_shape import flattened
from .archive import Archive, Spans, damaged
from .formats import FACTS, FORMAT, STORES, Settings, up_to_date
from .kept_cuts import KeptCuts
from .record import record, store_of, stored_parts
from .run import Run
from .term_run import TermRun
from .wrapped import Wrapped

# A new run of the method with this name, from this point and with these options.
Rebuild = Callable[[str, Array, Mapping[str, Any]], Run]

_NO_PAYLOADS = {"payload_slots": np.zeros(0, int), "payloads": np.zeros(0)}
_REGION = ("normals", "row_lower", "row_upper", "constraint_lower", "constraint_upper")
_SPARSE_ROWS = ("row_starts", "row_columns", "row_entries")


@cache
def _build() -> str:
    import hashlib  # it loads OpenSSL, which takes 4 MB of every process

    with Path(_driver.__file__).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def entries(run: Run) -> dict[str, Any]:
    state, journal, form = run.state, run.journal(), payload_keys.to_json(run.payloads.form)
    settings = {
        "method": run.method.name,
        "options": run.settings,
        "hess": run.hess is not None,
        "constraints": [
            ["linear" if isinstance(c, Linear) else "nonlinear", c.limits[0].size]
            for c in run.constraints.all
        ],
        "payload": form,
        "payload_types": run.payloads.types,
        "proved_gap": run.has_proved_gap,
        "shapes": run.shapes and payload_keys.to_json(run.shapes.form),
        "automatic": run.is_automatic,
        "late": run.is_late,
        "build": _build(),
    }
    return {
        "format": FORMAT,
        "settings": json.dumps(settings),
        "x0": run.x0,
        **stored_parts(state),
        **record(run),
        **({} if form else _NO_PAYLOADS),
        **({f"kept_{k}": v for k, v in run.kept._asdict().items()} if run.kept else {}),
        **{
            f"nonlinear{k}_{name}": fact
            for k, constraint in enumerate(run.constraints.nonlinear)
            for name, fact in constraint.function.model.facts().items()
        },
        "history": journal,
        "state": (spans := Spans.nonzero(state.memory)),
        "state_spans": spans.ends,
        "state_size": state.memory.size,
    }


def entries_in_a_step(run: Run) -> dict[str, Any]:
    """The cuts and the metric may be half written, but the best point and the history are not."""
    every = entries(run)
    unsound = {*run.facts(), "metric_root", "state", "state_size", "state_spans"}
    sound = {
        k: v for k, v in every.items() if k not in unsound and not k.startswith(("cut_", "con_"))
    }
    return sound | _NO_PAYLOADS | {"status": int(Status.RUNNING), "in_a_step": True}


def _stored_constraints(layout: list[Any], facts: Archive) -> list[Any]:
    if any(kind == "nonlinear" for kind, _ in layout):
        raise ValueError("the run has nonlinear constraints; pass all its constraints again")
    ends = np.cumsum([0, *(count for _, count in layout)], dtype=int)
    a = sparse_rows(facts, facts.shape("best_x")[0]) if "row_starts" in facts else facts["normals"]
    lb, ub = facts["row_lower"], facts["row_upper"]
    return [SimpleNamespace(A=a[i:j], lb=lb[i:j], ub=ub[i:j]) for i, j in pairwise(ends)]


def _fits(region: Constraints, facts: Archive) -> bool:
    lower, upper = region.bounds or (np.empty(0), np.empty(0))
    same_bounds = facts.equals("lower", lower) and facts.equals("upper", upper)
    return same_bounds and facts.shape("best_x") == (region.n,)


def _of_minimize(
    settings: Settings, facts: Archive, hess: Any, given: Any, options: Mapping[str, Any]
) -> Run:
    method = (METHODS | {STAGED.name: STAGED}).get(name := settings["method"])
    if method is None:
        raise ValueError(
            f"{facts.name} is a run of {name!r}; go on with it by the call that began it, with"
            " resume=True"
        )
    if hess is None and settings["hess"] and method.uses_hessian:
        raise ValueError("the run was started with hess; pass it again")
    form = payload_keys.from_json(settings.get("shapes"))
    if form and not isinstance(given, Constraints):
        flat = flattened(Shapes(form), {"constraints": given, "hess": hess})
        given, hess = flat["constraints"], hess if isinstance(hess, Wrapped) else flat["hess"]
    if given is None:
        given = _stored_constraints(settings["constraints"], facts)
    x, hess = facts["best_x"], hess if settings["hess"] else None
    if not isinstance(given, Constraints):
        has_bounds = facts.shape("lower") != (0,)
        bounds = SimpleNamespace(lb=facts["lower"], ub=facts["upper"]) if has_bounds else None
        given = Constraints(bounds, given, x.size)
    if method is TERM_BUNDLE:
        return TermRun(x, given, options, hess, "row_starts" in facts)
    return Run(x, method, None, given, options, hess)


def _rebuilt(
    settings: Settings, facts: Archive, hess: Any, given: Any, rebuild: Rebuild | None
) -> Run:
    if isinstance(given, Constraints) and not _fits(given, facts):
        raise ValueError("the size or the bounds differ from those of the checkpoint")
    size = settings["options"].get("bundle_size")
    options = {"bundle_size": size} if size else {}
    if rebuild is None:
        run = _of_minimize(settings, facts, hess, given, options)
    else:
        run = rebuild(settings["method"], facts["best_x"], options)
    run.is_automatic = settings.get("automatic", False)
    parts = [name for name in _REGION + _SPARSE_ROWS if name in run.state]
    if not all(facts.equals(name, run.state[name]) for name in parts):
        raise ValueError("the constraints differ from those of the checkpoint")
    run.settings = settings["options"]
    run.x0 = facts["x0"] if "x0" in facts else np.empty(0)
    run.journals = [facts["history"]]
    run.payloads.form = payload_keys.from_json(settings["payload"])
    if form := payload_keys.from_json(settings.get("shapes")):
        run.shapes = Shapes(form)
    if "kept_x" in facts:
        run.kept = KeptCuts(*(facts[f"kept_{name}"] for name in KeptCuts._fields))
    run.payloads.types = settings.get("payload_types", [])
    run.by_differences = bool(facts["by_differences"])
    run.bound.best = float(facts["lower_bound"])
    slots = facts["payload_slots"].tolist()
    run.payloads.slots = dict(zip(slots, facts.rows("payloads"), strict=True))
    return run


def _take_facts(run: Run, facts: Archive) -> None:
    state = run.state
    run.apply(run.settings)
    for name, part in FACTS.items():
        if part in state and name in facts:
            skip = bool(store_of(part, state))  # a store may have another capacity
            if facts.shape(name)[skip:] != state[part].shape[skip:]:
                raise damaged(facts.name, f"{name} has the shape {facts.shape(name)}")
            facts.copy(name, state[part])
    for store in STORES:
        count = min(int(state[f"{store}_count"]), state[f"{store}_values"].size)
        state[f"{store}_count"], state[f"{store}_best"] = count, 0
    if state["best_source"]:
        state["x"] = state["best_x"]


def _new_limits(run: Run, facts: Archive, options: Mapping[str, Any]) -> dict[str, float]:
    """The values that differ from the file's. A method's own options stay as they were."""
    shared = {option.part or name for name, option in SHARED_OPTIONS.items()}
    changes = {}
    for part, value in checked_options(run.method, options).items():
        if value == (facts[part] if part in FACTS and part in facts else run.settings.get(part)):
            continue
        if part in shared:
            changes[part] = value
        else:
            warn(f"{part}={value} has no effect: a resumed run keeps the value that it began with")
    return changes


def restore(
    facts: Archive,
    hess: Function | None,
    constraints: Constraints | Any,
    options: Mapping[str, Any],
    rebuild: Rebuild | None = None,
) -> tuple[Run, bool]:
    """The run, and whether it still waits for the point at which it was saved."""
    settings = up_to_date(facts)
    for name in {"method", "options", "hess", "constraints", "payload", "build"} - set(settings):
        raise damaged(facts.name, f"its settings lack {name!r}")
    run = _rebuilt(settings, facts, hess, constraints, rebuild)
    state, changes = run.state, _new_limits(run, facts, options)
    status = Status(int(facts["status"]))
    is_late = status == Status.BUDGET_SPENT and settings.get("late", False)
    reopens = is_late or status == Status.STOPPED or (status != Status.RUNNING and bool(changes))
    run.has_proved_gap = settings.get("proved_gap", False) and not reopens
    exact = settings["build"] == _build() and "state_size" in facts
    exact = exact and facts["state_size"] == state.memory.size
    # A run that was ended from outside or by its budget has its next request ready.
    exact &= not reopens or status in (Status.BUDGET_SPENT, Status.STOPPED, Status.TARGET_REACHED)
    if exact:
        facts.copy_spans("state", Spans(state.memory, facts["state_spans"]))
        state["journal_count"] = 0  # the history has those lines
        state["seconds_left"] = 0
        for k, constraint in enumerate(run.constraints.nonlinear):
            model = constraint.function.model
            model.take_facts({name: facts[f"nonlinear{k}_{name}"] for name in model.facts()})
    else:
        _take_facts(run, facts)
    if "in_a_step" not in facts:
        run.take_facts(facts)
    run.settings |= changes
    run.apply(changes)
    if exact:
        run.request = _driver.reopen(state.memory) if reopens else int(state["request"])
    elif reopens or status == Status.RUNNING:
        state["status"] = Status.RUNNING
        run.begin()
    return run, exact


def path_of(name: str, path: Any) -> Path:
    """It is absolute, since `fun` may change the working directory."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {path!r}")
    if (found := Path(os.fsdecode(path)).absolute()).is_dir():
        raise IsADirectoryError(f"{name} must be the path of a file, but {found} is a folder")
    return found


def save(run: Run, path: Path, in_a_step: bool = False) -> None:
    archive.write(path, entries_in_a_step(run) if in_a_step else entries(run))


def load(path: Path, *given: Any) -> tuple[Run, bool]:
    """As `restore`."""
    with path.open("rb") as file:
        return restore(Archive(file, path), *given)
