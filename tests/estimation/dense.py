"""A slow twin for records of any plan: one dense linear model, with its noise covariance written out."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from streamqt.basis import basis_matrices


class System(NamedTuple):
    """values = rows @ (r, 1/√d) + shapes @ amplitudes + noise of this covariance, all real and whitened."""

    rows: np.ndarray
    values: np.ndarray
    shapes: np.ndarray
    covariance: np.ndarray


def _stationary(numerator, denominator, count):
    response = signal.lfilter(numerator, denominator, np.eye(1, 3000)[0])
    correlation = np.correlate(response, response, "full")[2999:][:count]
    return linalg.toeplitz(correlation / correlation[0])


def _part(part, volts, sigmas):
    detector, count = part.detector, len(part)
    times = part.time_origin_s + np.arange(count) / part.sample_rate_hz
    used = np.isfinite(volts) & (times > -1e-12)
    rows = detector.gain * np.einsum("nij,aji->na", part.operators, basis_matrices(part.dim))
    rows[times < -1e-12] = 0
    taps, poles = np.array(detector.filter_taps or [1.0]), np.append(1, -np.array(detector.noise_ar or []))
    matrix = np.tril(linalg.toeplitz(np.pad(taps, (0, count - len(taps)))))
    hardware = detector.filter_in == "hardware"
    rows = matrix @ rows if hardware else rows
    shapes = [np.linspace(0, 1, count) ** k for k in range((detector.baseline_order or 0) + 1)]
    shapes = shapes if detector.baseline_order is not None else []
    shapes += [
        wave(2 * np.pi * f * times) for f in detector.interference_hz or () for wave in (np.cos, np.sin)
    ]
    shapes += [] if part.nuisance is None else list(part.nuisance.T)
    shapes = np.reshape(shapes, (-1, count)).T

    behind = hardware and detector.noise_filtered
    noise = _stationary(taps if behind else [1], poles, count)[np.ix_(used, used)]
    way = np.diag(1 / sigmas[used])
    if behind:
        spectrum = np.abs(signal.freqz(taps, poles, 4096)[1]) ** 2
        way, noise = (each * (spectrum.mean() / spectrum.max()) ** k for each, k in ((way, 0.5), (noise, 1)))
    else:
        way, noise = np.linalg.inv(np.linalg.cholesky(noise)) @ way, np.eye(used.sum())
    if detector.filter_taps and not hardware:
        matrix = matrix[np.ix_(used, used)] / np.abs(signal.freqz(taps, 1, 4096)[1]).max()
        way, noise = matrix @ way, matrix @ matrix.T
    rows, values, shapes = (way @ each[used] for each in (rows, volts - detector.offset, shapes))
    if not part.iq:
        return System(rows.real, values.real, shapes.real, noise)
    shapes = np.hstack([shapes, 1j * shapes])
    split = (np.concatenate([each.real, each.imag]) for each in (rows, values, shapes))
    return System(*split, linalg.block_diag(noise, noise))


def system(plan, volts, sigmas):
    sigmas, edges = np.broadcast_to(sigmas, len(plan)), np.cumsum([len(part) for part in plan.parts])[:-1]
    parts = map(_part, plan.parts, np.split(volts, edges), np.split(sigmas, edges))
    return together(list(parts))


def together(systems):
    rows, values, shapes, noises = zip(*systems, strict=True)
    return System(
        np.vstack(rows), np.concatenate(values), linalg.block_diag(*shapes), linalg.block_diag(*noises)
    )


def solved(model):
    """(the coordinates and then the amplitudes, their covariance, chi-squared, dof) by least squares."""
    size = model.rows.shape[1]
    design = np.hstack([model.rows[:, :-1], model.shapes])
    values = model.values - model.rows[:, -1] / size**0.25
    inverse = np.linalg.pinv(design, rcond=1e-11)
    left = np.eye(len(values)) - design @ inverse
    spectrum = np.linalg.eigvalsh(left @ model.covariance @ left)
    per_residual = spectrum.sum() / np.sum(spectrum**2)
    chi2 = np.sum((left @ values) ** 2) * per_residual
    return inverse @ values, inverse @ model.covariance @ inverse.T, chi2, spectrum.sum() * per_residual
