"""The slow twin of RfMicrowave: the laboratory master equation, integrated with nothing averaged."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from streamqt.atoms import atom, probe
from streamqt.states import spin_matrices

TWO_PI = 2 * np.pi


def unaveraged_states(model, rho, bias_offset_hz=0.0):
    """ρ at each sample, in the rotating frame. Only the microwaves' term at 18 GHz is left out."""
    g, upper = model.g_ratio, atom.F == 4
    x, y, z = (block_diag(a, -g * b) for a, b in zip(spin_matrices(4), spin_matrices(3), strict=True))

    def levels(bias_hz):
        ratio = (atom.G_J - atom.G_I) * bias_hz / atom.G_4 / atom.GROUND_SPLITTING_HZ
        quadratic = atom.GROUND_SPLITTING_HZ * ratio**2 * (1 / 4 - atom.M**2 / 64)
        return TWO_PI * (bias_hz * z.diagonal().real + np.where(upper, quadratic, -quadratic))

    nominal = levels(model.bias_hz)
    rf = TWO_PI * (model.bias_hz + model.rf_detuning_hz)
    microwave = nominal[0] - nominal[9] + TWO_PI * model.mw_detuning_hz
    turning = rf * np.where(upper, atom.M, -atom.M) + (microwave - 7 * rf) * upper
    scattering = TWO_PI * model.scattering_rate_hz
    steady = np.diag(levels(model.bias_hz + bias_offset_hz) - turning)
    steady = steady + scattering * probe.effective_hamiltonian(model.probe_detuning_hz)
    jumps = np.sqrt(scattering) * probe.jump_operators(model.probe_detuning_hz)
    adjoints = jumps.conj().transpose(0, 2, 1)
    raising = np.zeros((16, 16))
    for m in range(-3, 4):
        raising[3 - m, 12 - m] = np.sqrt((4 + m) * (5 + m) / 56)

    def derivative(t, flat, phi_x, phi_y, phi_mw):
        frame = np.exp(1j * turning * t)
        frame = np.outer(frame, frame.conj())
        rho = flat.reshape(16, 16) / frame
        drive = np.pi * model.mw_hz * np.exp(1j * (phi_mw - microwave * t)) * raising
        fields = model.rf_x_hz * np.cos(rf * t - phi_x) * x + model.rf_y_hz * np.cos(rf * t - phi_y) * y
        change = -1j * (steady + TWO_PI * fields + drive + drive.conj().T) @ rho
        return (frame * (change + change.conj().T + (jumps @ rho @ adjoints).sum(axis=0))).ravel()

    times = model.times_s
    end = times[-1] + 1e-9
    edges = np.union1d(*(np.arange(0, end, hold).round(14) for hold in (model.rf_hold_s, model.mw_hold_s)))
    states, flat = np.zeros((len(times), 16, 16), complex), rho.astype(complex).ravel()
    for start, stop in zip(edges, [*edges[1:], end], strict=True):
        middle = (start + stop) / 2
        slow, fast = int(middle / model.rf_hold_s), int(middle / model.mw_hold_s)
        inside = (times >= start) & (times < stop)
        solution = solve_ivp(
            derivative,
            (start, stop),
            flat,
            "DOP853",
            np.append(times[inside], stop),
            args=(model.phi_x[slow], model.phi_y[slow], model.phi_mw[fast]),
            rtol=1e-7,
            atol=1e-9,
        )
        states[inside], flat = solution.y.T[:-1].reshape(-1, 16, 16), solution.y[:, -1]
    return states


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
