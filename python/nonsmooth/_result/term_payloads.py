"""The payloads of a sum's terms, which are weighed each with its own term's weights."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from .._core.checks import Array
from .._core.forms import Form, size_of
from .._problem.terms import Indices, Terms
from .primal import Payloads, zeros


def _term_of_each(form: Form, count: int) -> Indices:
    """For each number of a flattened payload."""
    kind, parts = form
    if kind == "dict":
        return np.concatenate([np.zeros(0, int), *(_term_of_each(p, count) for _, p in parts)])
    length = len(parts) if kind == "list" else parts[0] if parts else None
    if count == 1:
        return np.zeros(size_of(form), int)
    if length != count:
        came = "a number" if length is None else f"of length {length}"
        raise ValueError(
            f"payloads must have an entry for each of the {count} terms, but is {came}"
        )
    return np.repeat(
        np.arange(count), list(map(size_of, parts)) if kind == "list" else prod(parts[1:])
    )


def payload_of_term(whole: Any, term: int) -> Any:
    """None for a part that gave none."""
    if isinstance(whole, Mapping):
        return {key: payload_of_term(each, term) for key, each in whole.items()}
    if np.isscalar(whole) or not getattr(whole, "ndim", 1):  # a sum of one term
        return whole
    payload = whole[term]
    is_empty = not payload if isinstance(payload, tuple) else getattr(payload, "size", 1) == 0
    return None if is_empty else payload


class TermPayloads:
    """The flattened payload of all the terms, for each place of the bundle, counted from 1."""

    def __init__(self, whole: Payloads) -> None:
        self.places: dict[int, Array] = {}
        self._whole = whole
        self._terms: Indices | None = None

    def flattened(self, terms: Terms) -> Array | None:
        """A term that is not finite needs no payload. None if there is none of use."""
        payload, form, count = terms.payload, self._whole.form, terms.values.size
        if payload is None or (form is None and not np.isfinite(terms.f)):
            return None
        if form and not np.isfinite(terms.f) and isinstance(payload, tuple | list):
            blank: Any = zeros(form)
            if len(payload) == len(blank) == count:
                sides = zip(payload, blank, np.isfinite(terms.values), strict=True)
                payload = [given if is_finite else zero for given, zero, is_finite in sides]
        flat = self._whole.flattened(payload)
        if self._terms is None and self._whole.form is not None:
            try:
                self._terms = _term_of_each(self._whole.form, count)
            except ValueError:
                self._whole.form = form
                raise
        return flat

    def keep(self, news: dict[int, Array | None]) -> None:
        for place, flat in news.items():
            if flat is None:
                self.places.pop(place, None)
            else:
                self.places[place] = flat

    def combined(self, groups: Indices, owners: Any, places: Any, weights: Any) -> Array | None:
        """The sum over cuts of weight times payload. None unless each with weight has one."""
        rows = np.flatnonzero((weights != 0) & (owners > 0))
        rows = rows[np.argsort(places[rows], kind="stable")]
        used, firsts = np.unique(places[rows], return_index=True)
        if self._whole.form is None or not self.places.keys() >= set(used.tolist()):
            return None
        if self._terms is None:
            self._terms = _term_of_each(self._whole.form, groups.size)
        group_of_each, total = groups[self._terms], np.zeros(self._terms.size)
        for place, block in zip(used.tolist(), np.split(rows, firsts[1:]), strict=False):
            shares = np.bincount(owners[block] - 1, weights[block], groups[-1] + 1)[group_of_each]
            total += shares * np.where(shares != 0, self.places[place], 0)
        return total
