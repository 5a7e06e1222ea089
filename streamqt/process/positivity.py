"""The completely positive map nearest to a given one: its Choi matrix without the negative eigenvalues."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamqt.estimation.solvers.projection import part_above
from streamqt.kernels.eigen import VALUES, decompose, dimension, workspace
from streamqt.kernels.jit import kernel
from streamqt.process.channel import choi_map, from_choi, to_choi

# Past this d the Choi matrix leaves the cache, and LAPACK's blocking wins.
_LARGEST = 8


@kernel
def _small(
    transfer: np.ndarray, starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, work: np.ndarray
) -> int:
    """For a flattened R. starts, columns, entries: the rows of `choi_map`."""
    choi = np.zeros(len(transfer))
    for row in range(len(choi)):
        for at in range(starts[row], starts[row + 1]):
            choi[row] += entries[at] * transfer[columns[at]]
    decompose(choi, work)
    rank, trace = 0, 0.0
    while rank < dimension(work) and work[VALUES, rank] > 0:
        rank, trace = rank + 1, trace + work[VALUES, rank]
    for row in range(len(choi)):
        transfer[row] = 0.0
    if rank:
        part_above(0.0, rank, work, choi)
        for row in range(len(choi)):
            for at in range(starts[row], starts[row + 1]):
                transfer[columns[at]] += entries[at] * trace * choi[row]
    return rank


def positivity(dim: int) -> Callable[[np.ndarray], int]:
    """A function that overwrites a contiguous R with the nearest, and gives the rank of its Choi matrix."""
    if dim <= _LARGEST:
        rows, work = choi_map(dim), workspace(dim * dim)
        return lambda transfer: _small(transfer.ravel(), rows.indptr, rows.indices, rows.data, work)

    def large(transfer: np.ndarray) -> int:
        values, vectors = np.linalg.eigh(to_choi(transfer, dim))
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        transfer[:] = from_choi(root @ root.conj().T, dim)
        return int(root.shape[1])

    return large
