"""Simulated apparatus. Records come from the full master equation, never from the fits' own shortcuts."""

from dataclasses import replace

import numpy as np

from streamqt.cesium import LightShift
from streamqt.states import named_state


def skewed(below, above):
    """The settings of an intensity distribution with its peak at 1 and a Gaussian width on each side."""
    nodes = 1 + np.concatenate([below * np.linspace(-4, 0, 41), above * np.linspace(0, 4, 41)[1:]])
    density = np.exp(-0.5 * ((nodes - 1) / np.where(nodes < 1, below, above)) ** 2)
    return {"intensity_nodes": nodes, "intensity_weights": density}


def light_shift(larmor_hz=17.5e3, **settings):
    return LightShift(larmor_x_hz=larmor_hz, larmor_y_hz=larmor_hz, **settings)


def larmor_signals(truth, faraday_gain=0.5):
    """The noiseless Faraday and birefringence runs."""
    still = replace(truth, phi=np.zeros(len(truth.phi)))
    spin = named_state("coherent:y", truth.dim, truth.labels)
    return replace(still, birefringence=0.0, faraday=faraday_gain).signal(spin), still.signal(spin)


def noisy(signal, rng, snr=100):
    return signal + np.sqrt(np.mean(signal**2)) / snr * rng.standard_normal(len(signal))


def pull(parameter, true_value):
    return (parameter.value - true_value) / parameter.stderr


def detuned(model, sign):
    """An RF and microwave experiment that is 1 % off in each amplitude, 100 Hz in each detuning, and 2 µs."""
    return replace(
        model,
        rf_x_hz=model.rf_x_hz * (1 + 0.01 * sign),
        rf_y_hz=model.rf_y_hz * (1 - 0.01 * sign),
        mw_hz=model.mw_hz * (1 + 0.01 * sign),
        rf_detuning_hz=100.0 * sign,
        mw_detuning_hz=-100.0 * sign,
        time_origin_s=2e-6 * sign,
    )
