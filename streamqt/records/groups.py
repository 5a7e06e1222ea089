"""The points of a scan: shots sorted by their tags into mean states, as they come."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.mean import Averager
from streamqt.records.metadata import look_up
from streamqt.records.result import Group, Reconstruction, figures_of
from streamqt.tags import Tag

# Each group keeps a few (d², d²) matrices, and so does each shot of its own settings that waits to join one.
_GROUP_BYTES, _WAITING_BYTES = 2**32, 2**28


def group_tags(tags: Mapping[str, Tag], place: Mapping[str, Any], by: Sequence[str]) -> dict[str, Tag]:
    """Those that decide a shot's group. Its file, channel and segment serve too; the target always does."""
    own = {"file": place["path"], "channel": place["channel"], "segment": place["segment"]}
    return {
        name: own[name] if name in own and name not in tags else look_up(tags, name, "to group by")
        for name in by
        if name != "target"
    }


class _Growing(NamedTuple):
    first: Reconstruction
    tags: dict[str, Tag]
    averager: Averager
    file_warnings: dict[str, None]


class Groups:
    """Shots that were meant to be in different states are never averaged, so each target has its own."""

    def __init__(self, by: Sequence[str], method: str, watch: Mapping[str, np.ndarray]) -> None:
        self._by, self._method, self._watch = by, method, watch
        self._groups: dict[tuple[Any, ...], _Growing] = {}
        self._waiting, self._gram = 0, object()

    def add(self, shot: Reconstruction) -> None:
        tags = group_tags(shot.tags, vars(shot), self._by)
        # Rounding, as in 0.1 + 0.2, does not make another point of the scan.
        tags = {name: float(f"{x:.14g}") if isinstance(x, float) else x for name, x in tags.items()}
        states = (
            None if rho is None else (rho.round(9) + 0.0).tobytes() for rho in (shot.target, shot.prepared)
        )
        if (key := (*tags.values(), *states)) not in self._groups:
            if len(self._groups) >= (most := min(_GROUP_BYTES // (48 * shot.rho.size**2), 10_000)):
                raise InputError(f"there are more than the limit of {most:,} groups: see --group-by")
            self._groups[key] = _Growing(replace(shot, estimate=None, member=None), tags, Averager(), {})
        group = self._groups[key]
        group.averager.add(shot)
        if shot.assessment:
            group.file_warnings.update((w, None) for w in shot.warnings if w not in shot.assessment.texts)
        if shot.member and (gram := shot.member.evidence.gram) is not self._gram:
            self._waiting, self._gram = self._waiting + 3 * gram.matrix.nbytes, gram
        self._waiting += 24 * shot.samples  # for its residuals
        if self._waiting > _WAITING_BYTES:
            self._waiting = 0
            for each in self._groups.values():
                each.averager.flush()

    def means(self) -> tuple[list[Group], list[str]]:
        """(the groups, sorted by their numeric tags and else as they came; why any has no mean)."""
        found, failures = [], []
        for first, tags, averager, others in self._groups.values():
            try:
                mean = averager.mean(self._method)
            except InputError as error:
                failures.append(f"the group of {tags or first.target_name}: {error}")
                continue
            figures = figures_of(mean.estimate, mean.assessment, first.target, self._watch)
            if others:
                figures["warnings"] += [f"in its files: {next(iter(others))}"]
                figures["kinds"] += ["warning"]
            found.append(
                Group(**figures, tags=tags, target_name=first.target_name, shots=mean.shots, mean=mean)
            )
        found.sort(key=lambda group: [math.inf if isinstance(x, str) else x for x in group.tags.values()])
        return found, failures
