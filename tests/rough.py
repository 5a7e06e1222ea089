"""A rough apparatus, simulated with no code of streamqt's: only an experiment's numbers are read.

Its fields settle, droop and carry mains ripple, vary over the cloud together and not as Gaussians, and drift
from shot to shot. None of the shapes is a polynomial. The probe is on D1, the controls switch at once, and
RF and microwave records must be sampled once in each period of the RF, from time 0.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np
from scipy.interpolate import CubicSpline

TWO_PI = 2 * np.pi


@dataclass(frozen=True)
class Flaws:
    """Sizes in Hz, or as shares. The bias is along z; under the light-shift protocol it is a stray field."""

    settling_hz: float = 35.0
    settling_s: float = 1.1e-3
    mains_hz: float = 50.0
    ripple_hz: tuple = (18.0, 9.0, 3.0)  # at 1, 3 and 5 times the mains, with new phases in each shot
    rf_droop: float = 0.004
    mw_droop: float = 0.008
    rf_phase_rad: float = -0.003
    falling: float = 0.035  # of the atoms, by the end of the record
    ellipticity: float = 0.002
    other_polarisations: float = 0.15
    quadratic_hz: float = 0.0
    bias_spread_hz: float = 24.0
    rf_spread: float = 0.0025
    mw_spread: float = 0.008
    probe_spread: float = 0.02
    bias_drift_hz: float = 15.0
    mw_detuning_drift_hz: float = 10.0
    rf_drift: float = 0.002
    mw_drift: float = 0.004
    probe_drift: float = 0.02

    def only(self, *names, **sizes):
        """With the named flaws as they are, those given as given, and no others."""
        kept = {"settling_s", "mains_hz", *names}
        return replace(
            self, **{f.name: 0 * np.array(f.default) for f in fields(self) if f.name not in kept} | sizes
        )


def spin(j):
    m = np.arange(j, -j - 1, -1)
    raising = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def dagger(a):
    return a.conj().swapaxes(-1, -2)


def magnus(early, late, step):
    """The unitary of one step, from H at its two Gauss points."""
    product = late @ early
    x = -0.5j * step * (early + late) - np.sqrt(3) / 12 * step**2 * (product - dagger(product))
    one, square = np.eye(x.shape[-1]), x @ x
    return one + x + square @ (one / 2 + x / 6 + square @ (one / 24 + x / 120 + square / 720))


class Apparatus:
    """`signal(rho, rng)` is one shot's noiseless record, in model units. `seed` shapes the cloud."""

    def __init__(self, experiment, flaws=None, seed=0, members=5):
        self.experiment, self.flaws, atom = experiment, flaws or Flaws(), experiment.species
        i, self.dim = atom.nuclear_spin, round(4 * atom.nuclear_spin + 2)
        electron, nucleus = np.kron(spin(0.5), np.eye(self.dim // 2)), np.kron(np.eye(2), spin(i))
        coupling, total = (electron @ nucleus).sum(axis=0).real, electron + nucleus
        states = np.linalg.eigh(-coupling - 1e-3 * total[2].real)[1]
        self.upper, low = np.arange(self.dim) < 2 * i + 2, round(2 * i + 2)
        for k in range(1, self.dim):
            link = states[:, 0] @ electron[0].real if k == low else states[:, k - 1] @ total[0].real
            states[:, k] *= np.sign(link @ states[:, k])
        self.electron, self.spin = states.T @ electron @ states, states.T @ total @ states
        self.m = self.spin[2].diagonal().real.round(1)
        moment = (atom.g_j * electron[2] + atom.g_i * nucleus[2]).real
        self._zeeman = (
            atom.ground_splitting_hz / (i + 0.5) * coupling,
            moment / (states[:, 0] @ moment @ states[:, 0]) * (i + 0.5),
        )
        self._light(atom)
        # Two coordinates of a skewed cloud. Each field is another mixture of them.
        rng = np.random.default_rng(seed)
        places = rng.gamma(3, size=(2, members))
        mixed = np.array([[1, 0.2], [0.7, -0.7], [0.5, 0.9], [-0.3, 1]]) @ places
        sizes = [
            self.flaws.bias_spread_hz,
            self.flaws.rf_spread,
            self.flaws.mw_spread,
            self.flaws.probe_spread,
        ]
        mixed = (mixed - mixed.mean(axis=1, keepdims=True)) / mixed.std(axis=1, keepdims=True)
        self.cloud = np.array(sizes, float)[:, None] * mixed if any(sizes) else np.zeros((4, 1))

    def _light(self, atom):
        """Light shift, jumps and observable, for one Hz of scattering. On D1 the dipole is σ/√3."""
        detuning, width, dipole = (
            self.experiment.probe_detuning_hz,
            atom.d1_linewidth_hz,
            2 * self.electron / np.sqrt(3),
        )
        excited = atom.d1_a_hz * (atom.nuclear_spin + 0.5) * self.upper
        offsets = detuning - excited[:, None] + atom.ground_splitting_hz * self.upper
        same, change = self.upper[:, None] == self.upper, np.subtract.outer(1 * self.upper, self.upper)
        absorbed = (dipole[0] + 1j * self.flaws.ellipticity * dipole[1]) / np.hypot(1, self.flaws.ellipticity)
        amplitude = absorbed / (offsets + 0.5j * width)
        effective = detuning**2 / width * same * (dagger(absorbed) @ amplitude)
        self.shift = (effective + dagger(effective)) / 2
        self.jumps = np.concatenate([detuning * (dipole @ amplitude) * (change == k) for k in (0, 1, -1)])
        plus, minus = (np.abs(dipole[0] + sign * 1j * dipole[1]) ** 2 for sign in (1, -1))
        rotation = ((plus - minus) / offsets).sum(axis=0)
        self.faraday = np.diag(rotation * self.m[-1] / rotation[-1])

    def _levels(self, larmor_hz):
        """Breit–Rabi energies in Hz, in the order of the basis."""
        energies = np.linalg.eigvalsh(
            self._zeeman[0] + np.asarray(larmor_hz)[..., None, None] * self._zeeman[1]
        )
        return np.concatenate(
            [energies[..., ::-1][..., self.upper], energies[..., : (~self.upper).sum()]], axis=-1
        )

    def _fields(self, times, rng):
        """(members, times) each: the bias offset in Hz; RF, microwaves and probe over their settings."""
        flaws, late = self.flaws, times / self.experiment.duration_s
        drift = rng.normal(size=4) * [flaws.bias_drift_hz, flaws.rf_drift, flaws.mw_drift, flaws.probe_drift]
        lines = TWO_PI * flaws.mains_hz * np.outer(times, [1, 3, 5]) + rng.uniform(0, TWO_PI, 3)
        slow = [
            flaws.settling_hz * np.exp(-times / flaws.settling_s) + np.sin(lines) @ flaws.ripple_hz,
            1 - flaws.rf_droop * (1 - np.exp(-2 * late)),
            1 - flaws.mw_droop * np.sin(np.pi / 2 * late),
            np.ones_like(times),
        ]
        return np.array(slow)[:, None] + (drift[:, None] + self.cloud)[:, :, None]

    def _rf_microwave(self, rng):
        model, flaws, (x, y, z) = self.experiment, self.flaws, self.electron
        step, parts = 1 / model.sample_rate_hz, 16 + 2 * self.dim
        assert model.bias_hz == model.sample_rate_hz and not model.time_origin_s
        each = np.gcd(round(model.rf_hold_s / step), round(model.mw_hold_s / step))
        middles = (np.arange(0, model.samples, each) + each / 2) * step
        bias, rf, mw, probe = self._fields(middles, rng)
        nominal, low = self._levels(model.bias_hz), self.upper.argmin()
        turns = np.where(self.upper, self.m, -self.m)
        line = nominal[0] - nominal[low] + model.mw_detuning_hz + rng.normal() * flaws.mw_detuning_drift_hz
        carrier = turns[0] - turns[low]
        frame = model.bias_hz * turns + (line - carrier * model.bias_hz) * self.upper
        free = (
            self._levels(model.bias_hz + model.bias_offset_hz + bias)
            - frame
            - flaws.quadratic_hz * turns * self.m
        )
        free = (free - free.mean(axis=-1, keepdims=True))[..., None] * np.eye(self.dim)
        free = free + model.scattering_rate_hz * probe[..., None, None] * self.shift
        moment = np.where(self.upper, 1, -model.g_ratio)[:, None] * self.spin
        across = (x + 1j * y + flaws.other_polarisations * (np.sqrt(2) * z + x - 1j * y)) * np.outer(
            self.upper, ~self.upper
        )
        phi_x, phi_y = (
            np.take(phi, (middles // model.rf_hold_s).astype(int)) for phi in (model.phi_x, model.phi_y)
        )
        phi_y = phi_y + model.rf_phase_error_rad + flaws.rf_phase_rad
        phi_mw = np.take(model.phi_mw, (middles // model.mw_hold_s).astype(int))

        def hamiltonian(angle):
            coils = [model.rf_x_hz * np.cos(angle - phi_x), model.rf_y_hz * np.cos(angle - phi_y)]
            horn = model.mw_hz / 2 * mw * np.exp(1j * (phi_mw - carrier * angle)) / across[0, low]
            drive = horn[..., None, None] * across
            lab = free + rf[..., None, None] * np.tensordot(coils, moment[:2], (0, 0)) + drive + dagger(drive)
            return TWO_PI * lab * np.exp(1j * angle * np.subtract.outer(turns, turns))

        gauss = TWO_PI / parts * (np.arange(parts)[:, None] + 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6)
        period = reduce(
            lambda u, at: magnus(*map(hamiltonian, at), step / parts) @ u, gauss, np.eye(self.dim)
        )
        # Averaged over a period, scattering joins only coherences that turn alike.
        beats = np.subtract.outer(turns, turns).ravel()
        return (
            period,
            each,
            probe[:, 0],
            self._scattering(slice(None)) * (beats[:, None] == beats),
            self.faraday,
        )

    def _light_shift(self, rng, parts=2):
        model, kept = self.experiment, slice(self.upper.argmin(), None)
        step, (x, y, z) = 1 / model.sample_rate_hz, self.spin[:, kept, kept]
        starts = np.arange(model.samples) * step
        bias, coils, _, probe = (each[..., None, None] for each in self._fields(starts + step / 2, rng))
        angle = CubicSpline(model.knot_interval_s * np.arange(len(model.phi)), model.phi, bc_type="natural")
        free = (
            bias * z
            + self.flaws.quadratic_hz * z @ z
            + model.scattering_rate_hz * probe * self.shift[kept, kept]
        )
        free = free - np.einsum("...ii", free)[..., None, None] * np.eye(len(z)) / len(z)

        def hamiltonian(after):
            phi = angle(starts + after)[:, None, None]
            return TWO_PI * (
                free + coils * (model.larmor_x_hz * np.cos(phi) * x + model.larmor_y_hz * np.sin(phi) * y)
            )

        gauss = step / parts * (np.arange(parts)[:, None] + 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6)
        steps = reduce(lambda u, at: magnus(*map(hamiltonian, at), step / parts) @ u, gauss, np.eye(len(z)))
        observable = model.birefringence * (x @ y + y @ x) + model.faraday * z
        return steps, 1, probe[:, 0, 0, 0], self._scattering(kept), observable

    def _scattering(self, kept):
        """On ρ flattened by rows. Atoms that leave the `kept` levels are lost."""
        loss = (dagger(self.jumps) @ self.jumps).sum(axis=0)[kept, kept]
        one, fed = np.eye(len(loss)), sum(np.kron(jump, jump.conj()) for jump in self.jumps[:, kept, kept])
        return (
            TWO_PI
            * self.experiment.scattering_rate_hz
            * (fed - (np.kron(loss, one) + np.kron(one, loss.T)) / 2)
        )

    def signal(self, rho, rng):
        """(N,), or (k, N) for a stack of states that all meet the same shot's fields."""
        model, rho = self.experiment, np.asarray(rho, complex)
        solve = self._rf_microwave if model.protocol == "rf-microwave" else self._light_shift
        unitaries, each, probe, scattering, observable = solve(rng)
        half = scattering.T / (2 * model.sample_rate_hz)
        half, bend = half + half @ half / 2, probe[:, None, None]
        states = np.broadcast_to(
            rho.reshape(-1, *rho.shape[-2:]), (len(probe), rho.size // len(half), *rho.shape[-2:])
        )

        def scattered(states):
            return states + (bend * (states.reshape(*states.shape[:2], -1) @ half)).reshape(states.shape)

        signal = np.empty((model.samples, states.shape[1]))
        for sample in range(model.samples):
            signal[sample] = np.einsum("ab,mkba->k", observable, states).real / len(probe)
            unitary = unitaries[:, sample // each, None]
            states = scattered(unitary @ scattered(states) @ dagger(unitary))
        signal *= 1 - self.flaws.falling * np.linspace(0, 1, model.samples)[:, None] ** 2
        return signal.T if rho.ndim == 3 else signal[:, 0]
