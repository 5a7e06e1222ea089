"""Propagation under any fast or uneven drive, with weak dissipation: exact unitaries and Strang splitting.

Time is cut at *nodes*, which include the samples. The unitary of each step between nodes is integrated
finely, carrier and all; the dissipator acts at the nodes. A step that repeats an earlier one, as under a held
phase, is of the same *kind* and is integrated once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamqt.basis import basis_matrices, from_coordinates, to_coordinates
from streamqt.dynamics import packed
from streamqt.dynamics.driven import GAUSS_POINTS
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.sampling import Grid

_TAYLOR_NORM = 0.2
_POINTS_AT_ONCE = 20_000
# Steps are of one kind if their coefficients agree this closely at these fractions of their length.
_SAME, _PROBES = 1e-6, np.array([0.013, 0.371, 0.919])
# The short hop from a node to a sample does not accumulate, so its integration can be this much coarser.
_HOP_COARSENESS = 3


@dataclass(frozen=True)
class System:
    """dρ/dt = −i[H, ρ] + `rate`·`dissipator` ρ, with H(t) = Σ_g c_g(t) G_g + h.c. in rad/s.

    coefficients: from times (n,) to the complex c (n, g), each at most about 1 in size.
    edges: the rising times at which they jump, or change much faster than elsewhere.
    fine_s: a step that resolves them between edges.
    step_s: a step in which no coherence turns by more than about 1.5 rad.
    """

    generators: np.ndarray
    coefficients: Callable[[np.ndarray], np.ndarray]
    edges: np.ndarray
    fine_s: float
    step_s: float
    dissipator: np.ndarray
    rate: float
    observable: np.ndarray


class Reading(NamedTuple):
    """Sample `first` + i lies `offset_s` after node `nodes[i]`, where `readouts[which[i]]` measures it."""

    first: int
    nodes: np.ndarray
    readouts: np.ndarray
    which: np.ndarray
    offset_s: float


def halvings(norm: float) -> int:
    """How often an exponent of this norm must be halved for the kernels' Taylor series."""
    return math.ceil(math.log2(max(norm / _TAYLOR_NORM, 1.0)))


def _cuts(edges: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(n, k): how far into each interval its edges lie, as fractions; 1 where it has fewer than k."""
    margin = 1e-7 * np.abs(ends - starts)
    low = np.searchsorted(edges, np.minimum(starts, ends) + margin)
    high = np.searchsorted(edges, np.maximum(starts, ends) - margin)
    index = low[:, None] + np.arange((high - low).max(initial=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = (np.take(edges, index, mode="clip") - starts[:, None]) / (ends - starts)[:, None]
    return np.where(index < high[:, None], shares, 1.0)


def _adjoint_unitaries(
    system: System, generators: np.ndarray, starts: np.ndarray, ends: np.ndarray, fine_s: float
) -> np.ndarray:
    """W† from each start to its end, packed, with these generators in place of the system's own."""
    longest, dim = np.abs(ends - starts).max(), generators.shape[-1]
    parts = max(1, math.ceil(longest / fine_s - 1e-6))
    even = np.broadcast_to(np.linspace(0, 1, parts + 1), (len(starts), parts + 1))
    shares = np.sort(np.hstack([even, _cuts(system.edges, starts, ends)]), axis=1)
    cuts = starts[:, None] + (ends - starts)[:, None] * shares
    places = np.argwhere(generators).copy()
    entries = np.ascontiguousarray(generators[*places.T], dtype=complex)
    sizes = np.abs(generators).sum(axis=0)
    halved = halvings((sizes + sizes.T).sum(axis=0).max() * longest / parts)
    results = []
    for batch in np.array_split(cuts, min(len(cuts), math.ceil(cuts.size / _POINTS_AT_ONCE))):
        lengths = np.diff(batch, axis=1)
        points = batch[:, :-1, None] + lengths[:, :, None] * GAUSS_POINTS
        values = np.ascontiguousarray(system.coefficients(points.ravel()), dtype=complex)
        results.append(
            packed.integrate(places, entries, values.reshape(*points.shape, -1), lengths, halved, dim)
        )
    return results[0] if len(results) == 1 else np.concatenate(results)


class Steps:
    """The nodes of a system for a grid, from time 0 until `margin_s` past the last sample."""

    def __init__(self, system: System, grid: Grid, margin_s: float = 0.0) -> None:
        self.system, self.grid, self.dim = system, grid, len(system.observable)
        self._each = math.ceil(1 / (grid.sample_rate_hz * system.step_s) - 1e-9)
        self.step_s = 1 / (grid.sample_rate_hz * self._each)
        # Node 0 is time 0. Node 1 is the first of the even ones, and sample 0 is `_lead` nodes after it.
        self._lead = math.floor(grid.time_origin_s / self.step_s + 1e-6)
        count = self._lead + (grid.samples - 1) * self._each + math.ceil(margin_s / self.step_s) + 2
        even = grid.time_origin_s + self.step_s * (np.arange(count) - self._lead)
        self.times = np.append(0.0, even.clip(0))
        starts, lengths = self.times[:-1], np.diff(self.times)
        self._before = np.append(0.0, lengths) / 2
        self._spans = self._before + np.append(lengths, 0.0) / 2
        values = system.coefficients((starts[:, None] + lengths[:, None] * _PROBES).ravel()).astype(complex)
        marks = [
            lengths[:, None] / self.step_s,
            _cuts(system.edges, starts, self.times[1:]),
            np.ascontiguousarray(values).reshape(count, -1).view(float),
        ]
        keys = np.rint(np.hstack(marks) / _SAME).astype(np.int64)
        fresh = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
        # One step of each kind, in order of time, so that a short stretch needs only the first few.
        self._examples, self.kinds = np.flatnonzero(fresh), fresh.cumsum() - 1

    def unitaries(self, generators: np.ndarray) -> np.ndarray:
        """W† of each kind of step, packed."""
        starts, ends = self.times[self._examples], self.times[self._examples + 1]
        return _adjoint_unitaries(self.system, generators, starts, ends, self.system.fine_s)

    def reading(self, origin_s: float, stop: int, generators: np.ndarray, observable: np.ndarray) -> Reading:
        """How to read the samples before `stop`, if the record starts at `origin_s`, within the margin."""
        first = min(self.grid._replace(time_origin_s=origin_s).first, stop)
        shift = (origin_s - self.grid.time_origin_s) / self.step_s
        offset_s = (shift - round(shift)) * self.step_s
        nodes = 1 + self._lead + round(shift) + self._each * np.arange(first, stop)
        if abs(offset_s) < 1e-9 * self.step_s or first == stop:
            return Reading(first, nodes.clip(0), packed.pack(observable[None]), np.zeros_like(nodes), 0.0)
        # A hop stays within one step, and is the same for all the steps of a kind. The first step is a kind
        # of its own, unless it is as long as the rest.
        kinds = self.kinds[nodes - (offset_s < 0)]
        fresh = np.append(True, kinds[1:] != kinds[:-1])
        starts = self.times[nodes[fresh]]
        ends = origin_s + (first + np.flatnonzero(fresh)) / self.grid.sample_rate_hz
        fine_s = _HOP_COARSENESS * self.system.fine_s
        readouts = _adjoint_unitaries(self.system, generators, starts, ends, fine_s)
        packed.carry_back(readouts, packed.pack(observable[None])[0], self.dim)
        return Reading(first, nodes, readouts, fresh.cumsum() - 1, offset_s)

    @cached_property
    def _plain(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The map from coordinates to a matrix's elements, its inverse, and the dissipator on elements."""
        forth = packed.pack(basis_matrices(self.dim))[:, packed.elements(self.dim)[0]].T
        back = forth.T / (forth**2).sum(axis=1)
        matrix = forth @ self.system.dissipator @ back
        links = np.argwhere(np.abs(matrix) > 1e-7 * np.abs(matrix).max())
        # Along diagonals, so that no sum waits for the one before it.
        links = links[np.argsort(links[:, 0] - links[:, 1], kind="stable")]
        return forth, back, np.ascontiguousarray(links, np.uint32), matrix[*links.T]

    def evolve(
        self,
        unitaries: np.ndarray,
        reading: Reading,
        rate: float,
        columns: np.ndarray,
        snapshots: np.ndarray,
        progress: Progress | None = None,
    ) -> Propagated:
        """Carry `columns` (d², k) of coordinates through the samples of a reading."""
        (forth, back, links, rates), places = self._plain, packed.elements(self.dim)
        size, count = columns.shape
        rows, states = np.zeros((count, self.grid.samples)), np.zeros((count, len(snapshots), size))
        readouts = np.ascontiguousarray(reading.readouts[:, places[0]])
        readouts[:, : -self.dim] *= 2
        route = unitaries, self.kinds, reading.nodes, readouts, reading.which, self._spans
        decay = self._before[reading.nodes] + reading.offset_s, links, rate * rates, places
        for k, start in enumerate(columns.T @ forth.T if len(reading.nodes) else ()):
            signal = packed.evolve(*route, *decay, start, snapshots - reading.first, states[k], self.dim)
            rows[k, reading.first : reading.first + len(signal)] = signal
            if progress is not None:
                progress((k + 1) / count)
        return Propagated(rows.T, back @ states.transpose(1, 2, 0))

    def in_own_frame(self, unitaries: np.ndarray, reading: Reading, rows: np.ndarray) -> np.ndarray:
        """U O U† for the coordinates O of each sample of a reading: what dissipation alone does to O."""
        identity = packed.pack(np.eye(self.dim)[None])[0]
        adjoints = np.zeros((len(rows), len(identity)))
        packed.follow(unitaries, self.kinds, reading.nodes, identity, adjoints, self.dim)
        back = packed.unpack(adjoints, self.dim)
        return to_coordinates(back.conj().swapaxes(1, 2) @ from_coordinates(rows) @ back)


def propagate_system(
    system: System, grid: Grid, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None = None
) -> Propagated:
    """Carry `columns` (d², k) of coordinates from time 0 through every sample of the grid."""
    steps = Steps(system, grid)
    reading = steps.reading(grid.time_origin_s, grid.samples, system.generators, system.observable)
    unitaries = steps.unitaries(system.generators)
    return steps.evolve(unitaries, reading, system.rate, columns, snapshots, progress)
