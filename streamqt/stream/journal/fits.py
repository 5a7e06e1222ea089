"""A tracker's fit of one shot as a journal record, so that a replay needs neither the model nor the fit.

Most of a fit is its inverse covariance J, half a megabyte at d = 16. A large one is kept as a Cholesky factor
in whole steps, which changes each variance by about 1e-4 of itself. The sums that go with J are corrected to
match, so the linear estimate and its χ² stay as they were. The service goes on from the record and not from
the fit, so a replay still gives the same bits.
"""

from __future__ import annotations

import io
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.goodness.misfit import Examination, Finding
from streamqt.estimation.gram import Gram
from streamqt.estimation.tracked import TrackedShot
from streamqt.stream.wire.messages import Fields, Key, pack

_GRAM, _B, _SCALARS = "evidence_gram", "evidence_b", "evidence_scalars"
# Up to this dimension a fit is small enough to be kept exactly.
_EXACT_DIM = 11
# The step of the factor, over its least singular value.
_STEP = 2e-4
# The bytes that are kept of each double, in arrays that bear only on errors and tests.
_ROUNDED = {"evidence_shared_pulls": 4, "spectrum": 3}


def arrays_to_bytes(arrays: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def arrays_from_bytes(saved: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(saved), allow_pickle=False) as arrays:
        return dict(arrays)


def _deflated(array: np.ndarray) -> list[Any]:
    """The first bytes of all numbers go together, then the second, since the high ones are much alike."""
    planes = array.reshape(-1).view(np.uint8).reshape(-1, array.itemsize).T
    squeezer = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [squeezer.compress(plane.tobytes()) + squeezer.flush(zlib.Z_BLOCK) for plane in planes]
    return [array.dtype.str, array.shape, b"".join(parts) + squeezer.flush()]


def _inflated(code: str, shape: list[int], data: bytes) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(np.dtype(code).itemsize, -1)
    return np.frombuffer(planes.T.tobytes(), code).reshape(shape)


def _rounded(array: np.ndarray, nbytes: int) -> np.ndarray:
    bits, dropped = np.ascontiguousarray(array).view(np.uint64), 64 - 8 * nbytes
    return ((bits + (1 << dropped - 1)) >> dropped << dropped).view(array.dtype)


def _product(steps: np.ndarray, step: float, size: int) -> np.ndarray:
    """RᵀR, from the upper triangle of R in steps, each with its sign in the lowest bit."""
    root = np.zeros((size, size))
    root[np.triu_indices(size)] = (steps >> 1) * (1 - 2 * (steps & 1))
    return np.asarray(step**2 * (root.T @ root))


def _with_factor(arrays: dict[str, np.ndarray], gram: Gram) -> None:
    """Put a rounded factor in place of the Gram matrix, but for its last row, which is the trace's."""
    matrix, b, scalars, inverse = arrays.pop(_GRAM), arrays[_B], arrays[_SCALARS].copy(), gram.factors.root
    inner, weight = matrix[:-1, :-1], scalars[0]
    probe = np.ones(len(matrix))
    for _ in range(8):
        probe = inverse.T @ (inverse @ probe) / np.linalg.norm(probe)
    step = _STEP / np.sqrt(np.linalg.norm(probe))
    whole = np.rint(np.linalg.cholesky(inner).T[np.triu_indices(len(inner))] / step).astype(np.int64)
    steps = 2 * np.abs(whole) + (whole < 0)
    # J changes by E. Its columns v for the trace and for the samples keep their solutions x = J⁻¹v, and all
    # that those leave unexplained, if v changes by E x, and their products with each other by xᵀE x.
    solutions = (inverse.T @ (inverse @ np.column_stack([matrix[-1], b / weight])))[:-1]
    moved = (_product(steps, step, len(inner)) - inner) @ solutions
    products = solutions.T @ moved
    scalars[1] += weight * products[1, 1]
    arrays[_B], arrays[_SCALARS] = b + weight * np.append(moved[:, 1], products[0, 1]), scalars
    last = matrix[-1] + np.append(moved[:, 0], products[0, 0])
    arrays |= {"gram_steps": steps, "gram_step": np.array(step), "gram_last": last}


def to_record(key: Key, fit: TrackedShot | None) -> bytes:
    """Without a fit, the record says that the shot was given up."""
    fields: Fields = {"source": key[0], "shot": key[1]}
    if fit is not None:
        assert fit.examination is not None
        arrays, gram = replace(fit, curve=np.empty(0)).to_arrays(), fit.evidence.raw.gram
        if fit.examination.spectrum is not None:
            arrays["spectrum"] = fit.examination.spectrum
        if gram.dim > _EXACT_DIM:
            arrays |= {name: _rounded(arrays[name], _ROUNDED[name]) for name in _ROUNDED if name in arrays}
            if gram.factors.complete:
                _with_factor(arrays, gram)
        fields["fit"] = {name: _deflated(np.asarray(array, order="C")) for name, array in arrays.items()}
        fields["examination"] = fit.examination[:5]
    return pack(fields)


def from_record(fields: Fields) -> TrackedShot | None:
    if (saved := fields.get("fit")) is None:
        return None
    try:
        # In version 2 it is a .npz file.
        old = isinstance(saved, bytes)
        arrays = arrays_from_bytes(saved) if old else {name: _inflated(*each) for name, each in saved.items()}
        if (last := arrays.get("gram_last")) is not None:
            matrix = arrays[_GRAM] = np.empty((len(last), len(last)))
            matrix[:-1, :-1] = _product(arrays["gram_steps"], float(arrays["gram_step"]), len(last) - 1)
            matrix[-1], matrix[:, -1] = last, last
        finding, *rest = fields["examination"]
        examination = Examination(Finding(*finding), *rest)._replace(spectrum=arrays.get("spectrum"))
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"the stored fit of a shot is damaged ({error})") from None
    return replace(TrackedShot.from_arrays(arrays), examination=examination)
