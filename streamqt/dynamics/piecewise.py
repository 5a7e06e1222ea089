"""Exact propagation under a generator that is constant in pieces.

With dissipation the Heisenberg operator obeys no equation of its own, so the whole map is carried:
(O_i| = (O| V(t_i), with each new piece multiplied on the left of V. That takes a dozen matrix products a
piece, however many samples it holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.superoperators import conjugate
from streamqt.sampling import Grid

# Twelve Taylor terms of a matrix of norm 1 leave 2e-10; 26 terms at norm 4 leave 2e-12.
_MATRIX_NORM, _MATRIX_TERMS = 1.0, 12
_VECTOR_NORM, _VECTOR_TERMS = 4.0, 26
_FEW_COLUMNS = 8
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Piece:
    """dρ/dt = `generator` ρ from the end of the piece before (or time 0) until `end_s`.

    `rate` bounds the generator's spectral norm. With a `frame`, a function from times (n,) to unitaries P
    (n, d, d), the generator moves P†ρP: that is how a periodic drive's micromotion enters. Neighbours
    that share one generator array share its exponentials.
    """

    end_s: float
    generator: np.ndarray
    rate: float
    frame: Callable[[np.ndarray], np.ndarray] | None = None


class _MatrixFlow:
    """exp(Lt) on many columns, from repeated squares of a step that divides the sample interval."""

    def __init__(self, piece: Piece, interval_s: float) -> None:
        self._shift = math.ceil(math.log2(max(piece.rate * interval_s / _MATRIX_NORM, 1.0)))
        self._step_s = interval_s / 2**self._shift
        size = len(piece.generator)
        self._powers = powers = np.empty((4, size, size))
        np.multiply(piece.generator, self._step_s, out=powers[0])
        for k in range(1, 4):
            np.matmul(powers[0], powers[k - 1], out=powers[k])
        self._squares = [self._taylor(1.0)]

    def _taylor(self, steps: float) -> np.ndarray:
        """Paterson–Stockmeyer: a quadratic in A⁴ whose coefficients are quartics in A."""
        terms = np.cumprod(steps / np.arange(1, _MATRIX_TERMS + 1)).reshape(3, 4)
        low, middle, high = (terms @ self._powers.reshape(4, -1)).reshape(self._powers[:3].shape)
        middle += self._powers[3] @ high
        result = self._powers[3] @ middle
        result += low
        result.flat[:: len(result) + 1] += 1
        return result

    def _square(self, bit: int) -> np.ndarray:
        while len(self._squares) <= bit:
            self._squares.append(self._squares[-1] @ self._squares[-1])
        return self._squares[bit]

    def advance(self, columns: np.ndarray, time_s: float) -> np.ndarray:
        steps = time_s / self._step_s
        whole = max(0, round(steps))
        if abs(steps - whole) > 1e-10:
            columns = self._taylor(steps - whole) @ columns
        for bit in range(whole.bit_length()):
            if whole >> bit & 1:
                columns = self._square(bit) @ columns
        return columns

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """rows[j] exp(L j·interval) columns, for every j."""
        index = np.arange(len(rows))
        for bit in range((len(rows) - 1).bit_length()):
            chosen = index >> bit & 1 == 1
            rows[chosen] = rows[chosen] @ self._square(bit + self._shift)
        return rows @ columns


class _VectorFlow:
    """exp(Lt) on a few columns, by Taylor series that each serve every time within their reach."""

    def __init__(self, piece: Piece, interval_s: float) -> None:
        self._piece, self._interval_s = piece, interval_s
        self._known: tuple[np.ndarray, float, np.ndarray] | None = None

    def _states(self, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
        count = max(1, math.ceil(self._piece.rate * times[-1] / _VECTOR_NORM))
        reach = times[-1] / count
        states = np.repeat(columns[None], len(times), axis=0)
        if reach <= 0:
            return states
        terms = np.empty((_VECTOR_TERMS + 1, *columns.shape))
        bounds = np.append(np.searchsorted(times, reach * np.arange(count)), len(times))
        terms[0] = columns
        for step in range(count):
            for k in range(1, len(terms)):
                np.matmul(self._piece.generator, terms[k - 1], out=terms[k])
                terms[k] *= reach / k
            within = slice(bounds[step], bounds[step + 1])
            powers = np.vander(times[within] / reach - step, len(terms), increasing=True)
            states[within] = (powers @ terms.reshape(len(terms), -1)).reshape(-1, *columns.shape)
            terms[0] = terms.sum(axis=0)
        return states

    def advance(self, columns: np.ndarray, time_s: float) -> np.ndarray:
        if abs(time_s) < 1e-10 * self._interval_s:
            return columns
        if self._known is not None and self._known[0] is columns and self._known[1] <= time_s:
            _, reached, columns = self._known
            time_s -= reached
        return self._states(columns, np.array([time_s]))[0]

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        times = np.arange(len(rows)) * self._interval_s
        states = self._states(columns, times)
        self._known = columns, times[-1], states[-1]
        return np.einsum("ia,iak->ik", rows, states)


def propagate_pieces(
    pieces: Iterable[Piece],
    observable: np.ndarray,
    grid: Grid,
    columns: np.ndarray,
    snapshots: np.ndarray,
    progress: Progress | None = None,
) -> Propagated:
    """Carry `columns` (d², k) of coordinates through the pieces, the last of which must outlast the grid."""
    times, interval_s, dim = grid.times_s, 1 / grid.sample_rate_hz, len(observable)
    record = Propagated(
        np.zeros((grid.samples, columns.shape[1])), np.zeros((len(snapshots), *columns.shape))
    )
    flow_type = _VectorFlow if columns.shape[1] <= min(_FEW_COLUMNS, dim) else _MatrixFlow
    now, sample, leaving, generator = 0.0, grid.first, np.eye(dim), None

    def frames(piece: Piece, at: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(dim), (len(at), dim, dim)) if piece.frame is None else piece.frame(at)

    for piece in pieces:
        # A sample on the edge may go to either piece; rounding must not cost a step of 1e-20 s.
        stop = int(np.searchsorted(times, piece.end_s - 1e-10 * interval_s))
        entering, ending = frames(piece, np.array([now, min(piece.end_s, grid.end_s + interval_s)]))
        columns = conjugate(entering.conj().T @ leaving, columns)
        if piece.generator is not generator:
            flow, generator = flow_type(piece, interval_s), piece.generator
        while sample < stop:
            batch = slice(sample, min(stop, sample + _ROWS_AT_ONCE))
            columns, now = flow.advance(columns, times[sample] - now), times[sample]
            frame = frames(piece, times[batch])
            rows = to_coordinates(frame.conj().transpose(0, 2, 1) @ observable @ frame)
            record.rows[batch] = flow.read(rows, columns)
            reached, reached_s = columns, now
            for k in range(*np.searchsorted(snapshots, [batch.start, batch.stop])):
                reached, reached_s = (
                    flow.advance(reached, times[snapshots[k]] - reached_s),
                    times[snapshots[k]],
                )
                record.states[k] = conjugate(frame[snapshots[k] - sample], reached)
            columns, now, sample = reached, reached_s, batch.stop
            if progress is not None:
                progress(sample / grid.samples)
        if sample >= grid.samples:
            break
        columns, now, leaving = flow.advance(columns, piece.end_s - now), piece.end_s, ending
    return record
