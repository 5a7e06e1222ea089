import numpy as np
import pytest

from streamqt import Detector, Plan
from streamqt.simulation import noise_sigma, simulate_record

RHO = np.diag([1.0, 0.0])


def constant(count, **details):
    return Plan(np.broadcast_to(np.diag([1.0, -1.0]), (count, 2, 2)), 1e3, **details)


def test_coloured_noise_has_sigma_in_each_quadrature_from_the_first_sample():
    plan, rng = constant(3, iq=True, detector=Detector(noise_ar=[0.8])), np.random.default_rng(0)
    noise = np.array([simulate_record(plan, RHO, 2.0, seed=rng) - 1 for _ in range(1500)])
    expected = np.kron(np.eye(2), 4 * 0.8 ** np.abs(np.subtract.outer(range(3), range(3))))
    np.testing.assert_allclose(np.cov(np.hstack([noise.real, noise.imag]).T), expected, atol=0.5)


def test_the_gain_scales_the_signal_alone_and_is_shared_by_like_parts():
    plan = Plan.join([constant(1, detector=Detector(offset=3, gain_spread=s)) for s in (0.1, 0.1, 0)])
    gains = np.array([simulate_record(plan, RHO, 0, seed=seed) - 3 for seed in range(1000)])
    assert gains.std(axis=0) == pytest.approx([0.1, 0.1, 0], rel=0.1)
    np.testing.assert_array_equal(gains[:, 0], gains[:, 1])


def test_interference_lies_at_its_frequencies():
    plan = constant(1000, detector=Detector(interference_hz=[50, 150]))
    spectrum = np.abs(np.fft.rfft(simulate_record(plan, RHO, 0, seed=0, nuisance=1) - 1))
    assert np.flatnonzero(spectrum > 1e-6).tolist() == [50, 150]


def test_the_snr_of_an_iq_plan_is_that_of_one_quadrature():
    assert noise_sigma(constant(4, iq=True), RHO, 10) == pytest.approx(0.1 / np.sqrt(2))
