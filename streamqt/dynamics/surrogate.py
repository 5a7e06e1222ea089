"""Operators and their slopes from the unitaries alone, in milliseconds where a new plan takes a second.

The dissipator's effect on an operator hardly depends on the fields. So with U₀ the unitary at a model's own
values, Õ = U₀OU₀† is kept from its full solution, and U†ÕU is the operator at trial values. A change of H by
f(t)·G then changes sample i by −i Tr(O_i [K(t_i), ρ]), with K(t) = ∫ f U†GU ds, which needs no propagation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamqt.basis import diagonal_basis, from_coordinates, to_coordinates
from streamqt.dynamics import packed
from streamqt.dynamics.stepping import Reading
from streamqt.dynamics.tables import Tables

# The share of a state's norm that the slope by time may leave out.
_LEFT_OUT = 0.02


class Decay(NamedTuple):
    """Õ_i = rest_i + envelope_i·readout_i + trace_i·I/√d, for each sample."""

    rest: np.ndarray
    envelope: np.ndarray
    trace: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, adjoints: np.ndarray, observable: np.ndarray) -> Decay:
        """From the coordinates of all the operators, and U† for the last of them, which follow time 0."""
        readout, first = to_coordinates(observable), len(rows) - len(adjoints)
        local = np.tile(readout, (len(rows), 1))
        local[first:] = to_coordinates(
            adjoints.conj().swapaxes(1, 2) @ from_coordinates(rows[first:]) @ adjoints
        )
        envelope = (local[:, :-1] @ readout[:-1] / (readout[:-1] @ readout[:-1] or 1.0)).clip(1e-6)
        local -= envelope[:, None] * readout
        trace, local[:, -1] = local[:, -1].copy(), 0
        return cls(packed.pack(from_coordinates(local)), envelope, trace)

    def at(self, samples: slice, shift: int) -> Decay:
        """That of some samples of a record that starts `shift` samples later."""
        index = (np.arange(len(self.trace))[samples] + shift).clip(0, len(self.trace) - 1)
        return Decay(*(part[index if shift else samples] for part in self))

    def faded(self, ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """With `ratio` times the dissipator: the factor on the rest and the readout, and the trace."""
        factor = self.envelope ** (ratio - 1)
        return factor, self.trace * ratio * np.sqrt(factor)


class Surrogate:
    """One class of atoms at trial values. `rows` has its operators' coordinates, times `weight`."""

    def __init__(
        self,
        tables: Tables,
        unitaries: np.ndarray,
        reading: Reading,
        decay: Decay,
        weight: float,
        ratio: float,
    ) -> None:
        self._tables, self._reading, self._decay = tables, reading, decay
        self._weight, self._ratio, dim = weight, ratio, tables.steps.dim
        self.rows = np.empty((tables.steps.grid.samples, dim**2))
        self.rows[: reading.samples.start] = self.rows[reading.samples.stop :] = 0
        rows, (factor, trace) = self.rows[reading.samples], decay.faded(ratio)
        self._route = unitaries, tables.steps.kinds, reading.nodes, reading.readouts[0], reading.which
        faded = decay.rest, decay.envelope, np.sqrt(2) * weight * factor
        self._frames = packed.operators(
            *self._route, *faded, tables.bounds[:-1], packed.elements(dim), rows, dim
        )
        rows[:, -dim:] = rows[:, -dim:] @ (diagonal_basis(dim).T / np.sqrt(2))
        rows[:, -1] += weight * trace

    def slopes(self, rho: np.ndarray, fields: Sequence[str], shapes: np.ndarray) -> np.ndarray:
        """(N, k): the slopes by k fields, each times a function of time that is `shapes` by stretch."""
        tables, reading, dim = self._tables, self._reading, len(rho)
        ends = tables.steps.times[tables.bounds]
        stretches = np.searchsorted(tables.bounds[:-1], reading.nodes, "right") - 1
        elapsed = tables.steps.times[reading.nodes] + reading.offset_s - ends[stretches]
        samples = self.rows[reading.samples], stretches, elapsed / np.diff(ends).clip(1e-300)[stretches]
        distinct = list(dict.fromkeys(fields))
        turns = *tables.integrals(distinct), np.array([distinct.index(field) for field in fields]), shapes
        found, basis = (
            np.zeros((len(self.rows), len(fields))),
            (packed.elements(dim), diagonal_basis(dim), dim),
        )
        conjugate = packed.pack(rho.conj()[None])[0]
        found[reading.samples] = packed.slopes(self._frames, conjugate, *turns, *samples, *basis)
        return found

    def delaying(self, rho: np.ndarray, generators: np.ndarray) -> np.ndarray:
        """(N,): the slope by the time origin. Only ρ's main eigenvectors are followed."""
        steps, reading, dim = self._tables.steps, self._reading, len(rho)
        # I/d has next to no signal, so the commonest eigenvalue can be taken from all.
        values, vectors = np.linalg.eigh(rho)
        values -= np.median(values)
        order = np.argsort(-np.abs(values))
        beyond = np.sqrt(np.cumsum(values[order[::-1]] ** 2))[::-1]
        main = order[: -(-max(1, int((beyond > _LEFT_OUT * beyond[0]).sum())) // packed.ROWS) * packed.ROWS]
        bras = (
            packed.pack(vectors[:, main].conj().T[None])[0],
            np.pad(values[main], (0, len(main) % packed.ROWS)),
        )
        # H just after a sample is the same for all the samples in a kind of step.
        fresh = np.append(True, np.diff(steps.kinds[reading.nodes - (reading.offset_s < 0)]) != 0)
        times_s = steps.times[reading.nodes[fresh]] + reading.offset_s + 1e-6 * steps.step_s
        halves = np.concatenate([generators, 1j * generators])
        sizes = steps.system.coefficients(times_s.clip(1e-6 * steps.step_s))
        sizes, used = np.hstack([sizes.real, sizes.imag]), halves.any(axis=(1, 2))
        used &= sizes.any(axis=0)
        fields = packed.pack((halves + halves.conj().swapaxes(1, 2))[used])
        hamiltonian = fields, np.ascontiguousarray(sizes[:, used]), fresh.cumsum() - 1
        slope = np.zeros(len(self.rows))
        slope[reading.samples] = packed.rates_of_change(*self._route, *hamiltonian, *bras, dim)
        slope[reading.samples] *= self._weight * self._decay.envelope**self._ratio
        return slope

    def fading(self, rho: np.ndarray) -> np.ndarray:
        """(N,): the slope by `ratio`."""
        state, samples, step = to_coordinates(rho), self._reading.samples, 1e-5
        (factor, trace), (further, more) = (self._decay.faded(self._ratio + by) for by in (0, step))
        slope, pumped = self.rows @ state, self._weight * state[-1]
        slope[samples] = (slope[samples] - pumped * trace) * (further / factor - 1) + pumped * (more - trace)
        return slope / step
