"""Fidelity, purity, and named and random states. Kets, matrices and QuTiP objects all serve as states."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.checks import as_array, check_dim, check_finite, hermitian, real_number
from streamqt.errors import InputError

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
# Admits a state typed with four digits, which is then normalised.
_NORM_TOLERANCE = 1e-3
_NEGATIVE_TOLERANCE = 1e-6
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


def density_matrix(state: Any, dim: int | None = None) -> np.ndarray:
    """The (d, d) density matrix of a state, checked to be Hermitian, positive and of unit trace."""
    rho = _unit_trace(state, "the state", dim)
    lowest = np.linalg.eigvalsh(rho)[0]
    if lowest < -_NEGATIVE_TOLERANCE:
        raise InputError(f"the state is not positive: its lowest eigenvalue is {lowest:.3g}")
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
        raise InputError("fidelity needs at least one positive state, but both have negative eigenvalues")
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


def squeezed_cat_state() -> np.ndarray:
    """The paper's 16-level ket: exp(−i Fz²/2)|4, m_x=4⟩ in equal superposition with the F=3 cat state."""
    squeezed = np.exp(-0.5j * np.arange(4, -5, -1) ** 2) * coherent_state(4, math.pi / 2)
    return np.concatenate([squeezed, cat_state(3)]) / math.sqrt(2)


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


def named_state(name: str, dim: int) -> np.ndarray:
    """The density matrix of a state given by name. No file is read.

    `coherent` (along +y unless told) and `cat` are states of the spin (d − 1)/2, except at d = 16, where they
    follow caesium's F=4 ⊕ F=3 and lie in F=4.
    """
    kind, _, detail = name.strip().lower().partition(":")
    spin = 4 if check_dim(dim) == 16 else (dim - 1) / 2
    number = int(detail) if detail.isdecimal() and len(detail) < 20 else None
    if kind in ("paper", "squeezed-cat") and not detail:
        if dim != 16:
            raise InputError(f"the state {kind!r} has dimension 16, but dimension {dim} is needed")
        ket = squeezed_cat_state()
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


def load_state(source: str | Path, dim: int | None) -> np.ndarray:
    """The density matrix of a named state, or of a ket or matrix in a .npy file."""
    path = Path(source)
    if path.suffix.lower() != ".npy":
        if dim is None:
            raise InputError(f"the state {str(source)!r} needs a dimension: give a plan, or a .npy file")
        try:
            return named_state(str(source), dim)
        except InputError as error:
            raise InputError(f"{error}; or give a .npy file") from None
    try:
        # Mapping the file checks its stated shape against its size without allocating anything.
        array = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise InputError(f"{path} is not a .npy array of numbers ({error})") from None
    try:
        # MATLAB and LabVIEW save a vector as one row.
        return density_matrix(array[0] if array.ndim == 2 and len(array) == 1 else array, dim)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
