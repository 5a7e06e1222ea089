"""The slow twin of RfMicrowave: the laboratory master equation, integrated with nothing averaged."""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from streamqt.states import spin_matrices

TWO_PI = 2 * np.pi


def uncoupled(atom):
    """I·J, the moment (3, d, d) for one Hz of Larmor frequency, and F, in the basis |m_J, m_I⟩."""
    i = atom.nuclear_spin
    electron, nucleus = (
        np.kron(spin_matrices(0.5), np.eye(round(2 * i + 1))),
        np.kron(np.eye(2), spin_matrices(i)),
    )
    moment = (atom.g_j * electron + atom.g_i * nucleus) * (2 * i + 1) / (atom.g_j + 2 * i * atom.g_i)
    return (electron @ nucleus).sum(axis=0).real, moment, electron + nucleus


def eigenstates(atom, bias_hz):
    """The Zeeman shifts in Hz and the states of A I·J + μ_B B (g_J J_z + g_I I_z), in the models' order."""
    i, (coupling, moment, spin) = atom.nuclear_spin, uncoupled(atom)
    a = atom.ground_splitting_hz / (i + 0.5)
    energies, states = np.linalg.eigh(a * coupling + bias_hz * moment[2].real)
    upper, m = np.diag(states.T @ coupling @ states) > 0, np.diag(states.T @ spin[2].real @ states)
    order = np.lexsort((-m, ~upper))
    states = states[:, order]
    for k in range(1, len(m)):  # Condon and Shortley: F_x has no negative element.
        states[:, k] *= np.copysign(1, states[:, k - 1] @ spin[0].real @ states[:, k])
    return (energies - a * np.where(upper, i / 2, -(i + 1) / 2))[order], states


def zeeman_levels(atom, bias_hz):
    return eigenstates(atom, bias_hz)[0]


def hyperfine_signal(model, rho, steps=8000):
    """Under steady RF alone, with the whole hyperfine Hamiltonian. Samples must fall on whole RF periods."""
    atom, (coupling, moment, _) = model.species, uncoupled(model.species)
    states = eigenstates(atom, model.bias_hz)[1]
    steady = atom.ground_splitting_hz / atom.upper * coupling + model.bias_hz * moment[2]
    angles = TWO_PI * (np.arange(steps)[:, None, None] + 0.5) / steps
    along_x = model.rf_x_hz * np.cos(angles - model.phi_x[0]) * moment[0]
    along_y = model.rf_y_hz * np.cos(angles - model.phi_y[0]) * moment[1]
    energies, vectors = np.linalg.eigh(steady + along_x + along_y)
    turns = np.exp(-1j * TWO_PI * energies[:, None] / (steps * model.bias_hz))
    period = states.T @ reduce(np.matmul, ((vectors * turns) @ vectors.conj().swapaxes(1, 2))[::-1]) @ states
    signal = []
    for _ in range(model.samples):
        signal.append(np.vdot(model.observable(), rho).real)
        rho = period @ rho @ period.conj().T
    return np.array(signal)


def unaveraged_states(model, rho):
    """ρ at each sample, in the rotating frame. Only the microwaves' counter-rotating term is left out."""
    atom, g, dim = model.species, model.g_ratio, model.dim
    upper, low = atom.is_upper, round(2 * atom.upper + 1)
    spins = zip(spin_matrices(atom.upper), spin_matrices(atom.lower), strict=True)
    x, y, _ = (block_diag(a, -g * b) for a, b in spins)

    def levels(bias_hz):
        return TWO_PI * (zeeman_levels(atom, bias_hz) - (g - atom.g_ratio) * bias_hz * atom.m * ~upper)

    nominal = levels(model.bias_hz)
    rf = TWO_PI * (model.bias_hz + model.rf_detuning_hz)
    microwave = nominal[0] - nominal[low] + TWO_PI * model.mw_detuning_hz
    turning = rf * np.where(upper, atom.m, -atom.m) + (microwave - 2 * atom.nuclear_spin * rf) * upper
    scattering = TWO_PI * model.scattering_rate_hz
    steady = np.diag(levels(model.bias_hz + model.bias_offset_hz) - turning)
    steady = steady + scattering * model.probe.effective_hamiltonian
    jumps = np.sqrt(scattering) * model.probe.jump_operators
    adjoints = jumps.conj().transpose(0, 2, 1)
    raising = np.zeros((dim, dim))
    for k in range(dim - low):
        raising[k, low + k] = np.sqrt((low - 2 - k) * (low - 1 - k) / ((low - 2) * (low - 1)))
    rises = np.array([model.rf_rise_s, model.rf_rise_s, model.mw_rise_s])
    delays = np.array([model.rf_delay_s, model.rf_delay_s, model.mw_delay_s])
    holds = np.array([model.rf_hold_s, model.rf_hold_s, model.mw_hold_s])
    phases = [model.phi_x, np.add(model.phi_y, model.rf_phase_error_rad), model.phi_mw]

    def derivative(t, flat, targets):
        """The three envelopes are integrated along with ρ."""
        frame = np.exp(1j * turning * t)
        frame = np.outer(frame, frame.conj())
        rho, envelopes = flat[:-3].reshape(dim, dim) / frame, np.where(rises > 0, flat[-3:], targets)
        drive = np.pi * model.mw_hz * envelopes[2] * np.exp(-1j * microwave * t) * raising
        along_x, along_y = (envelopes[:2] * np.exp(-1j * rf * t)).real
        fields = model.rf_x_hz * along_x * x + model.rf_y_hz * along_y * y
        change = -1j * (steady + TWO_PI * fields + drive + drive.conj().T) @ rho
        change = frame * (change + change.conj().T + (jumps @ rho @ adjoints).sum(axis=0))
        return np.append(change * (start >= 0), (targets - envelopes) / np.where(rises > 0, rises, 1))

    times = model.times_s
    end = times[-1] + 1e-9
    switches = [np.arange(delay, end, hold) for delay, hold in zip(delays, holds, strict=True)]
    edges = np.unique(np.concatenate([[0], *switches]).round(14))
    states, flat = np.zeros((len(times), dim, dim), complex), np.append(rho, np.zeros(3, complex))
    for start, stop in zip(edges, [*edges[1:], end], strict=True):
        held = (((start + stop) / 2 - delays) // holds).astype(int)
        targets = np.array([np.exp(1j * phi[k]) * (k >= 0) for phi, k in zip(phases, held, strict=True)])
        inside = (times >= start) & (times < stop)
        at = np.append(times[inside], stop)
        solution = solve_ivp(
            derivative, (start, stop), flat, "DOP853", at, args=(targets,), rtol=1e-7, atol=1e-9
        )
        states[inside], flat = solution.y.T[:-1, :-3].reshape(-1, dim, dim), solution.y[:, -1]
    return states


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
