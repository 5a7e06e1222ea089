"""Snapshots of a plan's dynamics, which give expectation values at times after 0."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamqt.checks import as_array
from streamqt.errors import InputError
from streamqt.plan.readout import frozen

if TYPE_CHECKING:
    from streamqt.plan.plan import Plan


class Evolution(NamedTuple):
    """Snapshots of the dynamics: `maps[k]` (d², d²) takes the coordinates of ρ0 to those at `samples[k]`."""

    samples: np.ndarray
    maps: Any


def checked_evolution(evolution: Evolution, length: int, dim: int) -> Evolution:
    samples, maps = as_array(evolution[0], "evolution samples"), frozen(evolution[1], "evolution maps")
    if samples.ndim != 1 or not len(samples) or maps.shape != (len(samples), dim * dim, dim * dim):
        raise InputError(f"evolution needs k samples and (k, {dim**2}, {dim**2}) maps, got {maps.shape}")
    if samples.dtype.kind not in "iu" or (samples[1:] <= samples[:-1]).any() or samples[0] < 0:
        raise InputError("evolution samples must be increasing sample indices")
    if samples[-1] >= length:
        raise InputError(f"evolution samples reach {samples[-1]}, past the plan's {length} samples")
    return Evolution(samples.astype(np.int64), maps)


def joined_evolution(parts: Sequence[Plan], places: Sequence[slice]) -> Evolution | None:
    """The parts' snapshots end to end, as a list that shares their memory. Each part starts again from ρ0."""
    if all(part.evolution is None for part in parts):
        return None
    snapshots, identity = {}, np.eye(parts[0].dim ** 2)
    for part, place in zip(parts, places, strict=True):
        snapshots[place.start + part.first_sample] = identity
        snapshots |= {
            place.start + int(at): step for at, step in zip(*part.evolution or ((), ()), strict=True)
        }
    samples = sorted(snapshots)
    return Evolution(np.array(samples), [snapshots[at] for at in samples])
