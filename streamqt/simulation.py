"""Records as a plan's detectors would deliver them, for trying an analysis before there are data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from streamqt.checks import real_number, samples
from streamqt.errors import InputError
from streamqt.plan import Plan
from streamqt.states import Seed

__all__ = ["noise_sigma", "simulate_record"]


def noise_sigma(plan: Plan, rho: Any, snr: float) -> float:
    """The σ, in volts, at which the rms of the noiseless record of ρ is `snr` times σ."""
    signal = plan.recorded(plan.signal(rho))[plan.active]
    # For complex samples, σ and the rms are both those of one quadrature.
    rms = float(np.sqrt(np.sum(np.abs(signal) ** 2) / (len(signal) + plan.paired[plan.active].sum())))
    if rms <= 1e-12 * max(abs(part.detector.gain) * np.abs(part.coordinates).max() for part in plan.parts):
        raise InputError("this state gives no signal, so snr does not set a noise level: give sigma instead")
    return rms / real_number(snr, "snr", positive=True)


def _pink_noise(length: int, rng: np.random.Generator) -> np.ndarray:
    # Cut from a longer stretch, so that it holds fluctuations slower than the record and is not periodic.
    spectrum = np.fft.rfft(rng.standard_normal(8 * length))
    spectrum[0] = 0
    spectrum[1:] /= np.sqrt(np.arange(1, len(spectrum)))
    noise = np.fft.irfft(spectrum)
    return noise[:length] / noise.std()


def _noise(part: Plan, rng: np.random.Generator) -> np.ndarray:
    """One quadrature of a part's noise, of unit rms."""
    detector, rate = part.detector, part.sample_rate_hz
    if not (detector.noise_ar or detector.noise_behind_filter):
        return rng.standard_normal(len(part))
    # The noise was there long before the record began.
    response = detector.noise_response(rate)
    white = rng.standard_normal(len(part) + len(response))
    return detector.colour(white, rate)[len(response) :] / np.linalg.norm(response)


def _quadratures(plan: Plan, draw: Callable[[Plan], np.ndarray]) -> np.ndarray:
    return np.concatenate([draw(part) + 1j * draw(part) if part.iq else draw(part) for part in plan.parts])


def _gains(plan: Plan, rng: np.random.Generator) -> np.ndarray:
    """(N,) one shot's gain. Parts that have the same `gain_spread` share it."""
    gains = np.ones(len(plan))
    for spread in filter(None, plan.distinct_spreads):
        gains[plan.gain_spreads == spread] = max(1 + spread * rng.standard_normal(), 0)
    return gains


def simulate_record(
    plan: Plan,
    rho: Any,
    sigma: Any,
    *,
    seed: Seed = None,
    offset: float = 0.0,
    drift: float = 0.0,
    pink: float = 0.0,
    gain: float | None = None,
    nuisance: float = 0.0,
) -> np.ndarray:
    """One shot as the plan's digitiser would record it, in volts; complex for an `iq` plan.

    sigma: rms of the noise on each sample and quadrature, as one number or (N,). The detector colours it.
    offset, drift, pink: faults that the plan does not know of. They are a constant, the rise of a ramp over
        each part, and the rms of 1/f noise, all in volts at the digitiser.
    gain: this shot's gain as a multiple of the detector's. By default it is drawn from `gain_spread`.
    nuisance: the typical peak, in volts, of each of the plan's nuisances and interference lines.
    """
    sigmas = samples(sigma, "sigma") if np.ndim(sigma) else np.array([real_number(sigma, "sigma")])
    if len(sigmas) not in (1, len(plan)):
        raise InputError(
            f"sigma must be one number or one for each of the {len(plan)} samples, got {len(sigmas)}"
        )
    for name, value in (("sigma", sigmas.min()), ("pink", pink), ("nuisance", nuisance)):
        if real_number(value, name) < 0:
            raise InputError(f"{name} must be zero or more, got {value}")
    rng = np.random.default_rng(seed)

    def stray(part: Plan) -> np.ndarray:
        phases = 2 * np.pi * np.outer(part.times_s, part.detector.interference_hz or ())
        shapes = np.hstack(
            [np.cos(phases), np.sin(phases), *([] if part.nuisance is None else [part.nuisance])]
        )
        peaks = np.abs(shapes).max(axis=0)
        return shapes @ (
            rng.standard_normal(len(peaks)) / np.where(peaks > 1e-9 * peaks.max(initial=0), peaks, 1)
        )

    noise = sigmas * _quadratures(plan, lambda part: _noise(part, rng))
    gains = _gains(plan, rng) if gain is None else real_number(gain, "gain")
    volts = gains * plan.recorded(plan.signal(rho)) + plan.offsets + noise + real_number(offset, "offset")
    volts += real_number(drift, "drift") * np.concatenate(
        [np.linspace(0, 1, len(part)) for part in plan.parts]
    )
    if pink:
        volts += pink * _quadratures(plan, lambda part: _pink_noise(len(part), rng))
    if nuisance:
        volts += nuisance * _quadratures(plan, stray)
    if plan.iq:
        return volts.real.clip(*plan.limits) + 1j * volts.imag.clip(*plan.limits) * plan.paired
    return volts.clip(*plan.limits)
