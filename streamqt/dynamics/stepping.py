"""Propagation under any fast or uneven drive, with weak dissipation: exact unitaries and Strang splitting.

Time is cut at *nodes*, which include the samples. The unitary of each step between nodes is integrated
finely, carrier and all; the dissipator acts at the nodes. A step that repeats an earlier one, as under a held
phase, is of the same *kind* and is integrated once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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
# A field that varies slowly is constant over a kind of step, so a record has at least this many kinds.
_STAIRS = 100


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

    def plus(self, constant: np.ndarray) -> System:
        """With a weak Hermitian matrix added to H."""
        return replace(
            self,
            generators=np.concatenate([self.generators, constant[None] / 2]),
            coefficients=lambda times: np.column_stack([self.coefficients(times), np.ones(len(times))]),
        )


class Reading(NamedTuple):
    """Sample `first` + i lies `offset_s` after node `nodes[i]`, where `readouts[0, which[i]]` measures it.

    Any further readouts measure it a little earlier or later.
    """

    first: int
    nodes: np.ndarray
    readouts: np.ndarray
    which: np.ndarray
    offset_s: Any

    @property
    def samples(self) -> slice:
        return slice(self.first, self.first + len(self.nodes))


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
        since = np.arange(count) - np.maximum.accumulate(np.arange(count) * fresh)
        fresh = since % math.ceil(count / _STAIRS) == 0
        # One step of each kind, in order of time, so that a short stretch needs only the first few.
        self._examples, self.kinds = np.flatnonzero(fresh), fresh.cumsum() - 1
        self.middles = (self.times[self._examples] + self.times[np.append(self._examples[1:], count)]) / 2

    def unitaries(self, generators: np.ndarray) -> np.ndarray:
        """W† of each kind of step, packed."""
        starts, ends = self.times[self._examples], self.times[self._examples + 1]
        return _adjoint_unitaries(self.system, generators, starts, ends, self.system.fine_s)

    def reading(
        self,
        origin_s: float,
        stop: int,
        generators: np.ndarray,
        observable: np.ndarray,
        delays_s: Sequence[float] = (0.0,),
    ) -> Reading:
        """How to read the samples before `stop`, if the record starts at `origin_s`, within the margin."""
        first = min(self.grid._replace(time_origin_s=origin_s).first, stop)
        shift = (origin_s - self.grid.time_origin_s) / self.step_s
        offset_s = (shift - round(shift)) * self.step_s
        nodes = (1 + self._lead + round(shift) + self._each * np.arange(first, stop)).clip(0)
        hops_s, matrix = offset_s + np.array(delays_s), packed.pack(observable[None])
        hops_s[np.abs(hops_s) < 1e-9 * self.step_s] = 0
        if not hops_s.any() or first == stop:
            return Reading(first, nodes, np.array([matrix] * len(hops_s)), np.zeros_like(nodes), 0.0)
        # A hop stays within one step, and is the same for all the steps of a kind. The first step is a kind
        # of its own, unless it is as long as the rest.
        kinds = sum(self.kinds[nodes - back] for back in set((hops_s[hops_s != 0] < 0).tolist()))
        fresh = np.append(True, np.diff(kinds) != 0)
        starts, fine_s = self.times[nodes[fresh]], _HOP_COARSENESS * self.system.fine_s
        readouts = np.empty((len(hops_s), len(starts), matrix.size))
        ends = origin_s + (first + np.flatnonzero(fresh)) / self.grid.sample_rate_hz
        for readout, hop_s, delay_s in zip(readouts, hops_s, delays_s, strict=True):
            if hop_s:
                readout[:] = _adjoint_unitaries(self.system, generators, starts, ends + delay_s, fine_s)
                packed.carry_back(readout, matrix[0], self.dim)
            else:
                readout[:] = matrix
        return Reading(first, nodes, readouts, fresh.cumsum() - 1, offset_s)

    @cached_property
    def _plain(self) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The map from coordinates to a matrix's elements, its inverse, and the dissipator on elements."""
        forth = packed.pack(basis_matrices(self.dim))[:, packed.elements(self.dim)[0]].T
        back = forth.T / (forth**2).sum(axis=1)
        return forth, back, packed.sparse_rows(forth @ self.system.dissipator @ back)

    def evolve(
        self,
        unitaries: np.ndarray,
        reading: Reading,
        rate: float,
        columns: np.ndarray,
        snapshots: np.ndarray,
        progress: Progress | None = None,
    ) -> Propagated:
        """Carry `columns` (d², k) of coordinates through a reading. The rows have k columns a readout."""
        (forth, back, (widths, links, rates)), places = self._plain, packed.elements(self.dim)
        size, count = columns.shape
        rows = np.zeros((len(reading.readouts), count, max(self.grid.samples, len(reading.nodes))))
        states, samples = np.zeros((count, len(snapshots), size)), reading.samples
        readouts = np.take(reading.readouts, places[0], axis=2)
        readouts[..., : -self.dim] *= 2
        route = unitaries, self.kinds, reading.nodes, readouts, reading.which, self._spans
        decay = self._before[reading.nodes] + reading.offset_s, widths, links, rate * rates, places
        for k, start in enumerate(columns.T @ forth.T if len(reading.nodes) else ()):
            kept = snapshots - reading.first
            rows[:, k, samples] = packed.evolve(*route, *decay, start, kept, states[k], self.dim)
            if progress is not None:
                progress((k + 1) / count)
        return Propagated(rows.reshape(-1, rows.shape[2]).T, back @ states.transpose(1, 2, 0))

    def states(
        self, unitaries: np.ndarray, generators: np.ndarray, rate: float, rho: np.ndarray, times_s: np.ndarray
    ) -> np.ndarray:
        """(n, d, d): ρ at any times within the nodes, each by a hop from the node before it."""
        times_s, which = np.unique(times_s, return_inverse=True)
        nodes = np.searchsorted(self.times, times_s, "right") - 1
        unread = np.zeros((1, 1, unitaries.shape[1])), np.zeros_like(nodes)
        reading = Reading(0, nodes, *unread, times_s - self.times[nodes])
        found = self.evolve(
            unitaries, reading, rate, to_coordinates(rho)[:, None], np.arange(len(nodes))
        ).states
        hops = _adjoint_unitaries(self.system, generators, self.times[nodes], times_s, self.system.fine_s)
        back = packed.unpack(hops, self.dim)
        return (back.conj().swapaxes(1, 2) @ from_coordinates(found[..., 0]) @ back)[which]

    def adjoints(self, unitaries: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """(n, d, d): U† from time 0 to each of the nodes."""
        return packed.unpack(packed.follow(unitaries, self.kinds, nodes, self.dim), self.dim)


def propagate_system(
    system: System, grid: Grid, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None = None
) -> Propagated:
    """Carry `columns` (d², k) of coordinates from time 0 through every sample of the grid."""
    steps = Steps(system, grid)
    reading = steps.reading(grid.time_origin_s, grid.samples, system.generators, system.observable)
    unitaries = steps.unitaries(system.generators)
    return steps.evolve(unitaries, reading, system.rate, columns, snapshots, progress)
