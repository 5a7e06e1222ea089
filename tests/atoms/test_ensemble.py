from dataclasses import replace

import numpy as np
import pytest

from streamqt.cesium import LightShift, RfMicrowave
from streamqt.dynamics import ensemble
from streamqt.states import coherent_state, random_pure_state
from tests.atoms.unaveraged import distance

ALONG_Y = coherent_state(3, np.pi / 2, np.pi / 2)


@pytest.mark.parametrize("phase", [1e-3, 3, 40, 400])
def test_rules_integrate_every_wave_that_the_record_can_hold(phase):
    waves = np.linspace(0, phase, 301)

    def transform(rule):
        assert rule.weights.min() >= 0
        return np.exp(1j * np.outer(waves, rule.nodes - 1)) @ rule.weights

    gaussian = ensemble.gaussian_rule(1, 0.05, phase, "spread", lowest=0)
    np.testing.assert_allclose(transform(gaussian), np.exp(-((0.05 * waves) ** 2) / 2), atol=1.1e-4)
    triangle = ensemble.tabulated_rule(np.array([0.5, 0.8, 1, 1.2]), np.array([0, 0, 7, 0]), phase, "nodes")
    np.testing.assert_allclose(transform(triangle), np.sinc(0.1 * waves / np.pi) ** 2, atol=1.1e-4)


def test_no_atom_sees_a_negative_intensity():
    assert LightShift(intensity_spread=0.6, duration_s=1e-3).intensity_quadrature().nodes.min() > 0


@pytest.mark.parametrize(
    "spread",
    [{"intensity_spread": 0.05}, {"intensity_nodes": [0.75, 1, 1.25], "intensity_weights": [0, 3, 0]}],
)
def test_a_larmor_run_dephases_as_a_brute_force_average_does(spread):
    """With the field along x the light shift builds up its largest phase."""
    single = LightShift(phi=np.zeros(51), sample_rate_hz=2e4)
    grid = np.linspace(0.75, 1.25, 26 if "intensity_spread" in spread else 41)
    signals = np.array([replace(single, scattering_rate_hz=81.4 * xi).signal(ALONG_Y) for xi in grid])
    if "intensity_spread" in spread:
        weights = np.exp(-(((grid - 1) / 0.05) ** 2) / 2)
    else:
        # Simpson's rule, whose panels end at the peak.
        weights = (0.25 - abs(grid - 1)) * np.where(np.arange(41) % 2, 4, 2)
    ours = replace(single, **spread).signal(ALONG_Y)
    assert distance(ours, weights @ signals / weights.sum()) < 3e-4
    assert distance(ours, single.signal(ALONG_Y)) > 0.2


def test_rf_spreads_average_over_intensity_and_bias():
    single = RfMicrowave(duration_s=60e-6, probe_detuning_hz=642.78e6)
    rho, (points, weights) = random_pure_state(16, 1), np.polynomial.hermite_e.hermegauss(5)
    expected = 0
    for i, j in np.ndindex(5, 5):
        offset = 200 * points[j]
        member = replace(
            single,
            scattering_rate_hz=410.7 * (1 + 0.08 * points[i]),
            bias_hz=1e6 + offset,
            rf_detuning_hz=-offset,
            mw_detuning_hz=-(4 + 3 * single.g_ratio) * offset,
        )
        expected += weights[i] * weights[j] / weights.sum() ** 2 * member.signal(rho)
    ours = replace(single, intensity_spread=0.08, bias_spread_hz=200).plan().signal(rho)
    assert distance(ours, expected) < 1e-4
    assert distance(ours, single.signal(rho)) > 1e-2
