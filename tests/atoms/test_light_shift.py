from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.interpolate import CubicSpline

from streamqt.basis import to_coordinates
from streamqt.cesium import LightShift, beta_coefficients
from streamqt.dynamics.driven import propagate_drive
from streamqt.states import coherent_state, random_mixed_state
from tests.atoms.unaveraged import distance

REFERENCE = np.load(Path(__file__).parents[1] / "data" / "light_shift.npz")
RHO = random_mixed_state(7, 2, rank=2)


def test_signals_match_the_reference():
    model = LightShift(phi=REFERENCE["phi"])
    plan = model.plan()
    for rho, direct, signal in zip(
        REFERENCE["states"], model.signal(REFERENCE["states"]), REFERENCE["signals"], strict=True
    ):
        assert distance(plan.signal(rho), signal) < 5e-4
        assert distance(direct, plan.signal(rho)) < 1e-10
    np.testing.assert_allclose(plan.heisenberg(model.observable(), 3999)[0], plan.operators[-1], atol=1e-12)


def test_the_integrator_is_of_fourth_order():
    model = LightShift(duration_s=400e-6, sample_rate_hz=1 / 16e-6)

    def signal(step):
        drive, column = replace(model.drive(), step_s=step), to_coordinates(RHO)[:, None]
        return propagate_drive(drive, model.observable(), model.grid, column, np.empty(0, int)).rows

    errors = [distance(signal(step), signal(1e-7)) for step in (4e-6, 2e-6, 1e-6)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.1)


@pytest.mark.parametrize(("rate", "origin"), [(0.37e6, 3.3e-6), (5e6, -1.1e-6), (2e4, 0)])
def test_any_timing_and_unequal_coils_agree_with_qutip(rate, origin):
    model = LightShift(
        duration_s=230e-6, sample_rate_hz=rate, time_origin_s=origin, larmor_y_hz=-9e3, scattering_rate_hz=400
    )
    angle = CubicSpline(80e-6 * np.arange(len(model.phi)), model.phi, bc_type="natural")
    # Keeping F=4, which then scatters nothing, checks that pumping into it is treated as loss.
    fx, fy, observable, rho = (
        qutip.Qobj(np.pad(matrix, [(9, 0), (9, 0)]))
        for matrix in (qutip.jmat(3, "x").full(), qutip.jmat(3, "y").full(), model.observable(), RHO)
    )
    hamiltonian = [
        2 * np.pi * 400 * beta_coefficients(642.78e6)[1].real * fx * fx,
        [2 * np.pi * 17.5e3 * fx, lambda t: float(np.cos(angle(t)))],
        [-2 * np.pi * 9e3 * fy, lambda t: float(np.sin(angle(t)))],
    ]
    jumps = [qutip.Qobj(w * (np.arange(16) >= 9)) for w in np.sqrt(800 * np.pi) * model.probe.jump_operators]
    started = model.times_s > 0
    options = {"atol": 1e-10, "rtol": 1e-9}
    result = qutip.mesolve(
        hamiltonian, rho, [0, *model.times_s[started]], jumps, e_ops=[observable], options=options
    )
    signal = model.signal(RHO)
    assert distance(signal[started], result.expect[0][1:]) < 1e-5
    assert not signal[model.times_s < 0].any()


def test_larmor_precession_without_the_probe():
    model = LightShift(phi=np.zeros(51), scattering_rate_hz=0, birefringence=0, faraday=1)
    signal = model.signal(coherent_state(3, np.pi / 2, np.pi / 2))
    np.testing.assert_allclose(signal, 3 * np.sin(2 * np.pi * 17.5e3 * model.times_s), atol=1e-7)


def test_a_late_record_may_overrun_the_last_knot():
    model = LightShift(phi=REFERENCE["phi"][:3], duration_s=160e-6)
    late = replace(model, time_origin_s=5e-6).signal(RHO)
    np.testing.assert_allclose(late[:-5], model.signal(RHO)[5:], atol=1e-6)  # The steps differ.
    assert np.abs(np.diff(late[-10:], 2)).max() < 0.03
