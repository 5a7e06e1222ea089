"""The RF and microwave plan, propagated by QuTiP: the peer that building a plan is timed against.

Per stretch of constant phases it takes one dense exponential of the Liouvillian over a sample interval, steps
the observable through the samples as a row, and raises the step to a power for the whole map. The Floquet
Hamiltonians come from QuTiP's fastest integrator for them, at a tolerance that matches our accuracy. Only the
probe's operators and the Zeeman energies come from streamqt.
"""

from __future__ import annotations

import cmath
from functools import lru_cache

import numpy as np
import qutip
from scipy.linalg import block_diag, schur

from streamqt.cesium import RfMicrowave

TWO_PI = 2 * np.pi
TURNS = np.concatenate([np.arange(4, -5, -1), -np.arange(3, -4, -1)])
UPPER = np.arange(16) < 9


def _rotating_terms(model: RfMicrowave, phi_x: float, phi_y: float) -> dict[int, np.ndarray]:
    """{k: H_k} in H(t) = Σ H_k exp(ikω_RF t), in rad/s, from the laboratory Hamiltonian at φ_µw = 0."""
    g, rf = model.g_ratio, TWO_PI * (model.bias_hz + model.rf_detuning_hz)
    x, y = (block_diag(qutip.jmat(4, axis).full(), -g * qutip.jmat(3, axis).full()) for axis in "xy")
    levels = TWO_PI * model.species.zeeman_hz(model.bias_hz, g) - rf * TURNS
    levels -= UPPER * (levels[0] - levels[9] + TWO_PI * model.mw_detuning_hz)
    raising = np.zeros((16, 16))
    for m in range(-3, 4):
        raising[3 - m, 12 - m] = qutip.clebsch(3, 1, 4, m, 1, m + 1)
    field = np.pi * (model.rf_x_hz * np.exp(1j * phi_x) * x + model.rf_y_hz * np.exp(1j * phi_y) * y)
    microwave = np.pi * model.mw_hz * raising
    shift = TWO_PI * model.scattering_rate_hz * model.probe.light_shift
    carriers = {0: np.diag(levels) + shift, -1: field, 1: field.conj().T, -7: microwave, 7: microwave.T}
    beats = np.subtract.outer(TURNS, TURNS)
    return {k: sum(term * (beats + c == k) for c, term in carriers.items()) for k in range(-12, 13, 2)}


def _floquet_hamiltonian(model: RfMicrowave, phi_x: float, phi_y: float) -> np.ndarray:
    period = 0.5 / (model.bias_hz + model.rf_detuning_hz)
    terms = {k: qutip.Qobj(period * term) for k, term in _rotating_terms(model, phi_x, phi_y).items()}
    waves = [
        [term.to("CSR"), lambda s, k=k: cmath.exp(1j * cmath.pi * k * s)] for k, term in terms.items() if k
    ]
    hamiltonian = qutip.QobjEvo([terms[0], *waves], compress=False, function_style="pythonic")
    options = {"method": "vern9", "atol": 1e-8, "rtol": 1e-8, "normalize_output": False}
    phases, modes = schur(qutip.propagator(hamiltonian, 1.0, options=options).full(), output="complex")
    return -(modes * np.angle(phases.diagonal())) @ modes.conj().T / period


def _dissipator(model: RfMicrowave) -> qutip.Qobj:
    """Averaging splits each jump operator into the parts that turn at one frequency."""
    beats = np.subtract.outer(TURNS, TURNS)
    jumps = np.sqrt(TWO_PI * model.scattering_rate_hz) * model.probe.jump_operators
    parts = [jump * (beats == beat) for jump in jumps for beat in np.unique(beats[np.abs(jump) > 1e-9])]
    return qutip.liouvillian(qutip.qzero(16), [qutip.Qobj(part).to("CSR") for part in parts]).to("Dense")


def _gauge(phi_mw: float) -> np.ndarray:
    return np.outer(np.exp(1j * phi_mw * UPPER), np.exp(-1j * phi_mw * UPPER))


def qutip_operators(model: RfMicrowave, share_steps: bool = False) -> np.ndarray:
    """`model.plan().operators`, (N, 16, 16), for one class of atoms whose timing is on whole periods.

    share_steps: lend QuTiP our own shortcut too. The microwave phase is only a change of frame, so one
        exponential serves a whole RF hold.
    """
    interval = 1 / model.sample_rate_hz
    ticks = np.array([model.rf_hold_s, model.mw_hold_s, interval])
    ticks *= [model.sample_rate_hz, model.sample_rate_hz, 2 * (model.bias_hz + model.rf_detuning_hz)]
    spread = model.intensity_spread or model.bias_spread_hz or model.intensity_nodes
    if spread or model.time_origin_s or model.averaging != "floquet" or not np.allclose(ticks, ticks.round()):
        raise ValueError("this comparison needs Floquet averaging, no spread, and timing on whole periods")
    rf_hold, mw_hold = ticks[:2].round().astype(int)
    starts = np.union1d(np.arange(0, model.samples, rf_hold), np.arange(0, model.samples, mw_hold))

    dissipator = _dissipator(model)
    floquet = [_floquet_hamiltonian(model, *pair) for pair in zip(model.phi_x, model.phi_y, strict=True)]
    observable = qutip.operator_to_vector(qutip.Qobj(model.observable())).dag()
    whole = qutip.to_super(qutip.qeye(16)).to("Dense")
    blocks = []

    @lru_cache(maxsize=1)
    def exponential(hold: int, phi_mw: float) -> qutip.Qobj:
        hamiltonian = qutip.Qobj(_gauge(phi_mw) * floquet[hold]).to("CSR")
        return ((dissipator + qutip.liouvillian(hamiltonian)) * interval).expm()

    for start, stop in zip(starts, [*starts[1:], model.samples], strict=True):
        phi_mw = model.phi_mw[start // mw_hold]
        step = exponential(start // rf_hold, 0.0 if share_steps else phi_mw)
        if share_steps:
            turn = _gauge(phi_mw).ravel(order="F")
            step = qutip.Qobj(turn[:, None] * step.full() * turn.conj(), dims=step.dims, copy=False)
        rows = [observable]
        for _ in range(stop - start - 1):
            rows.append(rows[-1] @ step)
        blocks.append((qutip.Qobj(np.vstack([row.full() for row in rows])).data @ whole.data).to_array())
        whole = step ** int(stop - start) @ whole
    # QuTiP stacks columns, and a row is the conjugate of its operator: the two transposes cancel.
    return np.concatenate(blocks).reshape(-1, 16, 16)
