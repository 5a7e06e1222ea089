"""A record's operators and their gradient in the Hamiltonian: unitary dynamics under a decay envelope.

Strong driving mixes the operator directions faster than the probe damps them, so to a good approximation
scattering shrinks every O_i by a factor that depends on time alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def decay_envelope(rows: np.ndarray, times: np.ndarray, observable: np.ndarray) -> np.ndarray:
    """The smooth part of ‖O_i‖/‖O‖ over the traceless coordinates `rows` of a full plan."""
    shrinkage = np.linalg.norm(rows, axis=1) / np.linalg.norm(to_coordinates(observable)[:-1])
    return np.exp(np.polynomial.Polynomial.fit(times, np.log(shrinkage.clip(1e-9)), 3)(times))


class UnitaryRecord:
    """O_i = envelope_i U(t_i)† O U(t_i), for a Hamiltonian that is constant between `edges`."""

    def __init__(
        self, edges: np.ndarray, times: np.ndarray, envelope: np.ndarray, observable: np.ndarray
    ) -> None:
        self._lengths, self._envelope, self._observable = np.diff(edges), envelope[:, None], observable
        self._segment = (np.searchsorted(edges, times, side="right") - 1).clip(0, len(edges) - 2)
        self._elapsed = times - edges[self._segment]
        self._sampled, self._firsts = np.unique(self._segment, return_index=True)

    def _by_segment(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self._lengths), *values.shape[1:]), dtype=complex)
        sums[self._sampled] = np.add.reduceat(values, self._firsts)
        return sums

    def rows(self, hamiltonians: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The traceless coordinates (N, d²−1), and the map from a cost's gradient in them to Γ (S, d, d).

        With G_i the gradient in O_i, δcost = ∫ Tr(U†δH U Σ_{t_i>t} i[O_i, G_i]) dt = Σ_s Tr(Γ_s δH_s). The
        integral over a segment is exact in the eigenbasis of its Hamiltonian.
        """
        energies, vectors = np.linalg.eigh(hamiltonians)
        turns = np.exp(-1j * energies * self._lengths[:, None])
        hops = (_adjoint(vectors[1:]) @ vectors[:-1]) * turns[:-1, None, :]
        # into[s] takes the initial state to the start of segment s, in that segment's eigenbasis.
        into = np.empty_like(vectors)
        into[0] = _adjoint(vectors[0])
        for s, hop in enumerate(hops):
            np.dot(hop, into[s], out=into[s + 1])
        partial_turns = np.exp(1j * energies[self._segment] * self._elapsed[:, None])
        beats = partial_turns[:, :, None] * partial_turns.conj()[:, None, :]
        local = (_adjoint(vectors) @ self._observable @ vectors)[self._segment] * beats
        forward, back = into[self._segment], _adjoint(into)[self._segment]
        rows = self._envelope * to_coordinates(back @ local @ forward)[:, :-1]

        def pullback(by_rows: np.ndarray) -> np.ndarray:
            pull = forward @ from_coordinates(np.pad(self._envelope * by_rows, [(0, 0), (0, 1)])) @ back
            product = local @ pull
            torques = 1j * (product - _adjoint(product))
            own = self._by_segment(torques)
            initial = _adjoint(into) @ own @ into
            later = into @ (initial[::-1].cumsum(axis=0)[::-1] - initial) @ _adjoint(into)
            whole_beats = turns[:, :, None] * turns.conj()[:, None, :]
            ends = self._by_segment(torques * beats.conj()) + later * whole_beats
            gaps = energies[:, :, None] - energies[:, None, :]
            lengths = self._lengths[:, None, None]
            level = np.abs(gaps) * lengths < 1e-7
            steady = self._by_segment(torques * self._elapsed[:, None, None]) + later * lengths
            integral = np.where(level, steady, 1j * (ends - own - later) / np.where(level, 1, gaps))
            return vectors @ integral @ _adjoint(vectors)

        return rows, pullback
