"""A gate's error as a physicist wants it: a Hamiltonian that could be tuned away, and the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.checks import hermitian
from streamqt.errors import InputError
from streamqt.estimation.expectation import Expectation
from streamqt.formatting import Rows, rows_html, rows_text, with_error
from streamqt.process.channel import generator, pauli_strings


@dataclass(frozen=True, eq=False, repr=False)
class GateError:
    """The process as the gate, then exp(−iH), then noise that no unitary undoes.

    hamiltonian: (d, d), the traceless H in radians. Divide by 2π times the gate's duration for hertz.
    terms: the least-squares coefficient of each named observable in H, in radians. One that is a sum of
        earlier ones and the identity is left out.
    unexplained: the share of Tr H² that those terms leave. Noise adds to it.
    coherent: 1 − the process fidelity of exp(−iH). Noise adds to it too.
    incoherent: 1 − the process fidelity that would be left if H were tuned away.
    warnings: those of the estimate.
    """

    hamiltonian: np.ndarray
    terms: dict[str, Expectation]
    unexplained: float
    coherent: float
    incoherent: Expectation
    warnings: list[str]

    def rows(self) -> Rows:
        rows = [("coherent", f"{self.coherent:.2g}"), ("incoherent", with_error(*self.incoherent[:2]))]
        rows += [(f"{name} (rad)", with_error(*term[:2])) for name, term in self.terms.items()]
        return [*rows, ("other terms", f"{100 * self.unexplained:.0f} % of the coherent error")]

    def _shown(self) -> tuple[str, Rows]:
        return "The gate's error", self.rows() + [("WARNING", text) for text in self.warnings]

    def __repr__(self) -> str:
        return rows_text(*self._shown())

    def _repr_html_(self) -> str:
        return rows_html(*self._shown())


def gate_error(
    error: np.ndarray,
    observables: Mapping[str, Any],
    figure: Callable[[float, np.ndarray], Expectation],
    incoherent: Expectation,
    warnings: list[str],
) -> GateError:
    """From the unitary `error` that follows the gate. With no observables, qubits take their Pauli matrices.

    figure: gives its error to a value that moves by Tr(AK) when exp(−iK) follows the estimate; it is given A.
    """
    dim, hamiltonian = len(error), generator(error)
    if not isinstance(observables, Mapping):
        raise InputError(
            f"observables must be a dict of names and matrices, got {type(observables).__name__}"
        )
    if not observables and dim.bit_count() == 1:
        observables = {name: p for name, p in pauli_strings(dim).items() if len(name) - name.count("I") <= 2}
    named: dict[str, np.ndarray] = {}
    spanned = np.eye(dim * dim)[-1:]
    for name, observable in observables.items():
        matrix = hermitian(observable, f"observable {name!r}", dim)
        new = (own := to_coordinates(matrix)) - spanned @ own @ spanned
        if np.linalg.norm(new) > 1e-5 * np.linalg.norm(own):
            named[name] = matrix - np.trace(matrix) / dim * np.eye(dim)
            spanned = np.vstack([spanned, new / np.linalg.norm(new)])
    duals = np.linalg.pinv(np.reshape(list(named.values()), (-1, dim * dim))).T.conj().reshape(-1, dim, dim)
    # The logarithm's slope: in H's eigenbasis, δH is K times (θ/2) exp(iθ/2)/sin(θ/2), for each gap θ.
    angles, vectors = np.linalg.eigh(hamiltonian)
    gaps = angles[:, None] - angles
    slope = np.exp(-0.5j * gaps) / np.sinc(gaps / (2 * np.pi))
    terms = {
        name: figure(
            float(np.vdot(dual, hamiltonian).real),
            vectors @ (vectors.conj().T @ dual @ vectors * slope) @ vectors.conj().T,
        )
        for name, dual in zip(named, duals, strict=True)
    }
    whole, explained = float(angles @ angles), float(np.square(spanned @ to_coordinates(hamiltonian)).sum())
    coherent = max(1 - abs(np.trace(error) / dim) ** 2, 0.0)
    unexplained = max(1 - explained / whole, 0.0) if whole > math.ulp(1) ** 2 else 0.0
    return GateError(hamiltonian, terms, unexplained, float(coherent), incoherent, warnings)
