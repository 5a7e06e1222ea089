"""Fidelity, purity, and named and random states. Kets, matrices and QuTiP objects all serve as states."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.array_files import load_amplitudes, split_source
from streamqt.checks import MAX_DIM, as_array, check_dim, check_finite, hermitian, real_number
from streamqt.errors import InputError, StreamqtWarning, naming
from streamqt.labels import manifolds

__all__ = [
    "cat_state",
    "coherent_state",
    "density_matrix",
    "fidelity",
    "is_pure",
    "load_state",
    "named_state",
    "purity",
    "random_mixed_state",
    "random_pure_state",
    "spin_matrices",
    "squeezed_cat_state",
]

Seed = int | np.random.Generator | None
NAMES = "paper, coherent[:x|y|z|-x|-y|-z], cat, mixed, basis:INDEX, random[:SEED], random-mixed[:SEED]"
_KINDS = ("paper", "squeezed-cat", "coherent", "cat", "mixed", "basis", "random", "random-mixed")
# Admits a state typed with four digits, which is then normalised.
_NORM_TOLERANCE = 1e-3
_NEGATIVE_TOLERANCE = 1e-6
# The upper manifold of the paper's atom, whose dimension is read as its two manifolds even without labels.
_PAPER_SPIN = 4
_AXES = {"x": (0.5, 0), "y": (0.5, 0.5), "z": (0, 0), "-x": (0.5, 1), "-y": (0.5, -0.5), "-z": (1, 0)}


def _unit_trace(state: Any, name: str, dim: int | None = None) -> np.ndarray:
    array = as_array(state, name)
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1):
        check_dim(len(array))
        check_finite(array, name)
        ket = array.ravel().astype(complex)
        array = np.outer(ket, ket.conj())
    if dim is not None and array.ndim == 2 and len(array) != dim:
        raise InputError(f"{name} has dimension {len(array)}, but dimension {dim} is needed")
    matrix = hermitian(array, name)
    trace = matrix.trace().real
    # A linear estimate from very few samples can be large, and its trace is only as exact as its size allows.
    if abs(trace - 1) > _NORM_TOLERANCE + 1e-13 * np.abs(matrix).max():
        raise InputError(f"{name} is not normalised: its trace (for a ket, its squared norm) is {trace:.6g}")
    return (matrix + matrix.conj().T) / (2 * trace if abs(trace - 1) <= _NORM_TOLERANCE else 2)


def _printed_step(array: np.ndarray) -> float:
    """The last place of numbers that were rounded to 2 to 7 decimals or significant digits; else 0."""
    parts = np.abs(np.append(array.real, array.imag))
    parts = parts[parts > 1e-300]
    decades = 10 ** np.floor(np.log10(parts) + 1)
    for digits in range(2, 8):
        for unit in (np.ones(1), decades):
            scaled = parts / unit * 10**digits
            if len(parts) and np.abs(scaled - scaled.round()).max() < 2e-7 * 10 ** min(digits, 5):
                return float(unit.max()) * 10.0**-digits
    return 0.0


def _unrounded(array: np.ndarray) -> np.ndarray | None:
    """The state that a ket or matrix was before it was rounded for print; None if rounding cannot explain it.

    Eigenvalues that rounding could have made are dropped, the positive ones too: an eigenvalue of 1e-4 would
    move a fidelity by its square root.
    """
    if not np.isfinite(array).all() or np.abs(array).max() > 1 or not (step := _printed_step(array)):
        return None
    if array.size == len(array):
        norm = np.linalg.norm(array)
        return np.outer(array, array.conj()) / norm**2 if abs(norm**2 - 1) <= 3 * step else None
    values, vectors = np.linalg.eigh((array + array.conj().T) / 2)
    # The spectrum of rounding errors ends near 0.8 √d steps.
    noise, skew = 1.1 * math.sqrt(len(array)) * step, np.abs(array - array.conj().T).max()
    if max(-values[0], abs(values.sum() - 1), skew) > noise or array.diagonal().real.min() < 0:
        return None
    values[values < min(noise, values[-1])] = 0
    return (vectors * values / values.sum()) @ vectors.conj().T


def density_matrix(state: Any, dim: int | None = None) -> np.ndarray:
    """The (d, d) density matrix of a state, checked to be Hermitian, positive and of unit trace.

    One that fails only because it was rounded for print is taken as the nearest state.
    """
    array = as_array(state, "the state")
    try:
        rho = _unit_trace(array, "the state", dim)
        if array.size > len(rho) and (lowest := np.linalg.eigvalsh(rho)[0]) < -_NEGATIVE_TOLERANCE:
            raise InputError(f"the state is not positive: its lowest eigenvalue is {lowest:.3g}")
    except InputError:
        size = len(array) if array.ndim else 0
        shaped = array.shape in ((size,), (size, 1), (size, size)) and 2 <= size <= MAX_DIM
        if not shaped or dim not in (None, size) or (nearest := _unrounded(array)) is None:
            raise
        if _printed_step(array) > 2e-3:
            warnings.warn(
                "the state has only two decimals, so the nearest one is taken: fidelities to it may be 1 % "
                "off",
                StreamqtWarning,
                stacklevel=2,
            )
        return nearest
    return rho


def purity(rho: Any) -> float:
    """Tr ρ². It can exceed 1 for a linear estimate."""
    matrix = _unit_trace(rho, "the state")
    return float(np.vdot(matrix, matrix).real)


def is_pure(rho: Any) -> bool:
    """Whether a state is a projector, to single precision."""
    matrix = _unit_trace(rho, "the state")
    return bool(np.abs(matrix @ matrix - matrix).max() < 1e-6)


def _spectrum(rho: np.ndarray) -> tuple[np.ndarray, bool]:
    """T with ρ₊ = T T†, one column per positive eigenvalue, and whether ρ is positive."""
    values, vectors = np.linalg.eigh(rho)
    # The square root would magnify an eigenvalue of 1e-16, which is rounding, to an error of 1e-8.
    kept = values > 4 * len(values) * np.finfo(float).eps * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept]), bool(values[0] >= -_NEGATIVE_TOLERANCE)


def fidelity(a: Any, b: Any) -> float:
    """The squared (Jozsa) fidelity (Tr √(√a b √a))², which is ⟨ψ|b|ψ⟩ when a = |ψ⟩⟨ψ|.

    It lies in [0, 1] for two physical states. One of the two may be a linear estimate, with negative
    eigenvalues. Against a pure state the result is then the unbiased overlap, which can exceed 1; against a
    mixed state the negative part of √a b √a is dropped, and the figure is only a guide.
    """
    first = _unit_trace(a, "the first state")
    second = _unit_trace(b, "the second state", len(first))
    (left, left_positive), (right, right_positive) = _spectrum(first), _spectrum(second)
    if left_positive and right_positive:
        return min(float(np.linalg.svd(left.conj().T @ right, compute_uv=False).sum() ** 2), 1.0)
    if not (left_positive or right_positive):
        raise InputError("fidelity needs at least one physical state, but both have negative eigenvalues")
    root, estimate = (left, second) if left_positive else (right, first)
    if is_pure(first if left_positive else second):
        return float(np.vdot(first, second).real)
    values = np.linalg.eigvalsh(root.conj().T @ estimate @ root)
    return float(np.sqrt(values.clip(0)).sum() ** 2)


def spin_matrices(spin: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(Fx, Fy, Fz) in the basis m = F…−F, with Condon–Shortley phases."""
    twice = 2 * real_number(spin, "the spin", positive=True)
    if twice != round(twice):
        raise InputError(f"the spin must be a multiple of 1/2, got {spin}")
    m = spin - np.arange(check_dim(round(twice) + 1))
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1).astype(complex)
    return (raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m).astype(complex)


def coherent_state(spin: float, theta: float = 0.0, phi: float = 0.0) -> np.ndarray:
    """The ket of a spin that points along polar angle θ and azimuth φ, in radians."""
    top = len(spin_matrices(spin)[2]) - 1
    down = np.arange(top + 1)
    sizes = np.sqrt([float(math.comb(top, k)) for k in down])
    return sizes * math.cos(theta / 2) ** (top - down) * (math.sin(theta / 2) * np.exp(1j * phi)) ** down


def cat_state(spin: float) -> np.ndarray:
    """The ket (|m=F⟩ + |m=−F⟩)/√2."""
    ket = coherent_state(spin)
    return (ket + ket[::-1]) / math.sqrt(2)


def squeezed_cat_state(upper: float = _PAPER_SPIN) -> np.ndarray:
    """The paper's ket: exp(−i Fz²/2)|F, m_x=F⟩ of the upper manifold, plus the cat state of the lower."""
    squeezed = np.exp(-0.5j * spin_matrices(upper)[2].diagonal() ** 2) * coherent_state(upper, math.pi / 2)
    return np.concatenate([squeezed, cat_state(upper - 1)]) / math.sqrt(2)


def random_mixed_state(dim: int, seed: Seed = None, rank: int | None = None) -> np.ndarray:
    """A random density matrix: Hilbert–Schmidt at full rank, else the induced measure of that rank."""
    check_dim(dim)
    if rank is not None and not 1 <= rank <= dim:
        raise InputError(f"rank must be between 1 and {dim}, got {rank}")
    real, imaginary = np.random.default_rng(seed).standard_normal((2, dim, rank or dim))
    factor = real + 1j * imaginary
    return factor @ factor.conj().T / np.vdot(factor, factor).real


def random_pure_state(dim: int, seed: Seed = None) -> np.ndarray:
    """The density matrix of a Haar-random ket."""
    return random_mixed_state(dim, seed, rank=1)


def _spins(dim: int, labels: Sequence[str] | None) -> list[float]:
    """The F of each manifold."""
    if labels is not None and len(labels) == dim and (found := manifolds(labels)) and found[0].spin:
        return [float(each.spin) for each in found]
    return [_PAPER_SPIN, _PAPER_SPIN - 1] if dim == 4 * _PAPER_SPIN else [(dim - 1) / 2]


def default_state(dim: int, labels: Sequence[str] | None = None) -> str:
    """The name of the state that simulations show: the paper's where there are two manifolds for it."""
    spins = _spins(dim, labels)
    return "paper" if spins == [spins[0], spins[0] - 1] and spins[0] > 1 else "cat"


def named_state(name: str, dim: int, labels: Sequence[str] | None = None) -> np.ndarray:
    """The density matrix of a state given by name. No file is read.

    `coherent` (along +y unless told) and `cat` lie in the first manifold that the `labels` of a plan spell
    out, which is an atom's upper one. Without such labels they are states of the spin (d − 1)/2, except in
    the dimension of the paper's atom. `paper` needs two manifolds, F and F − 1, so that d = 4F.
    """
    kind, _, detail = name.strip().lower().partition(":")
    spin = _spins(check_dim(dim), labels)[0]
    number = int(detail) if detail.isdecimal() and len(detail) < 20 else None
    if kind in ("paper", "squeezed-cat") and not detail:
        if default_state(dim, labels) != "paper" and (labels is not None or dim % 4 or dim < 8):
            raise InputError(
                f"the state {kind!r} needs an atom's two manifolds, as at dimension {4 * _PAPER_SPIN}, but "
                f"this system of dimension {dim} does not have them"
            )
        ket = squeezed_cat_state(dim / 4)
    elif kind == "coherent" and (axis := detail.removeprefix("+") or "y") in _AXES:
        ket = coherent_state(spin, *(math.pi * turn for turn in _AXES[axis]))
    elif kind == "cat" and not detail:
        ket = cat_state(spin)
    elif kind == "mixed" and not detail:
        return np.eye(dim, dtype=complex) / dim
    elif kind == "basis" and number is not None:
        if number >= dim:
            raise InputError(f"the index in {name!r} must be below the dimension, {dim}")
        ket = np.eye(dim)[number]
    elif kind in ("random", "random-mixed") and (number is not None or not detail):
        return random_mixed_state(dim, number or 0, rank=1 if kind == "random" else None)
    else:
        raise InputError(f"unknown state {name[:80]!r}; the names are {NAMES}")
    return density_matrix(np.pad(ket, (0, dim - len(ket))))


def is_state_file(source: str | Path) -> bool:
    """Whether `load_state` would read a file. A name comes first, whatever files there are."""
    path = split_source(source)[0]
    return str(source).strip().lower().partition(":")[0] not in _KINDS and bool(
        path.suffix or os.path.isfile(path)
    )


def load_state(source: str | Path, dim: int | None, labels: Sequence[str] | None = None) -> np.ndarray:
    """The density matrix of a named state, or of a ket or matrix in a NumPy, MATLAB or text file.

    `FILE:NAME` picks a variable. Two columns are a ket's real and imaginary parts, or as they are headed.
    """
    if not is_state_file(source):
        if dim is None:
            raise InputError(f"the state {str(source)!r} needs a dimension: give a plan, or a file")
        try:
            return named_state(str(source), dim, labels)
        except InputError as error:
            raise InputError(f"{error}; or give a .npy, .npz, .mat or text file") from None
    array = load_amplitudes(source)
    with naming(source):
        rho = density_matrix(array, dim)
    # Rounding may leave a pure state positive by chance, and slightly mixed.
    if array.ndim == 2 and 0 < _printed_step(array) < 2e-3 and np.count_nonzero(array) > len(array):
        nearest = _unrounded(array)
        return nearest if nearest is not None and is_pure(nearest) else rho
    return rho
