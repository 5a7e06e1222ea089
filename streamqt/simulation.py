"""Simulated polarimeter records."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.plan import Plan
from streamqt.states import Seed

__all__ = ["noise_sigma", "simulate_record"]


def noise_sigma(plan: Plan, rho: Any, snr: float) -> float:
    """The σ, in volts, at which the rms of the noiseless record of ρ is `snr` times σ."""
    signal = (plan.readout(rho) - plan.detector.offset)[plan.first_sample :]
    rms = float(np.sqrt(np.mean(signal**2)))
    if rms <= 1e-12 * abs(plan.detector.gain) * np.abs(plan.coordinates).max():
        raise InputError("this state gives no signal, so snr does not set a noise level: give sigma instead")
    return rms / real_number(snr, "snr", positive=True)


def _pink_noise(length: int, rng: np.random.Generator) -> np.ndarray:
    # Cut from a longer stretch, so that it holds fluctuations slower than the record and is not periodic.
    spectrum = np.fft.rfft(rng.standard_normal(8 * length))
    spectrum[0] = 0
    spectrum[1:] /= np.sqrt(np.arange(1, len(spectrum)))
    noise = np.fft.irfft(spectrum)
    return noise[:length] / noise.std()


def simulate_record(
    plan: Plan,
    rho: Any,
    sigma: float,
    *,
    seed: Seed = None,
    offset: float = 0.0,
    drift: float = 0.0,
    pink: float = 0.0,
) -> np.ndarray:
    """One shot as the plan's digitiser would record it, in volts.

    sigma: rms of the noise on each sample; white unless it passes through a hardware filter.
    offset, drift, pink: faults that the plan does not know of. They are a constant, the rise of a ramp over
        the record, and the rms of 1/f noise, all in volts at the digitiser.
    """
    for name, value in (("sigma", sigma), ("pink", pink)):
        if real_number(value, name) < 0:
            raise InputError(f"{name} must be zero or more, got {value}")
    rng = np.random.default_rng(seed)
    detector = plan.detector
    if detector.filter_in == "hardware" and detector.noise_filtered:
        response = detector.impulse_response(plan.sample_rate_hz)
        white = rng.standard_normal(len(plan) + len(response))
        noise = detector.filter(white, plan.sample_rate_hz)[len(response) :] / np.linalg.norm(response)
    else:
        noise = rng.standard_normal(len(plan))
    volts = plan.readout(rho) + sigma * noise + real_number(offset, "offset")
    volts += real_number(drift, "drift") * np.linspace(0, 1, len(plan))
    if pink:
        volts += pink * _pink_noise(len(plan), rng)
    return volts.clip(*detector.clip) if detector.clip else volts
