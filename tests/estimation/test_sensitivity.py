"""A calibrated plan's errors, against the estimates that a plan which is off by one of them really gives."""

import io
import pickle

import numpy as np
import pytest

from streamqt import Estimator, InputError, Plan, combine
from streamqt.atoms import LightShift
from streamqt.estimation.budget import independent_errors
from streamqt.estimation.sensitivity import responses
from streamqt.plan.sensitivity import Sensitivity
from streamqt.states import named_state
from tests.kinds import FIELD_HZ, KINDS, RHO, SIGMA, TARGET

ERROR_HZ, GAIN_ERROR = 1e-4, 2e-4


def calibrated(plan, moved):
    names, mixing = independent_errors(["field_hz", "gain"], np.eye(2))
    recorded = plan.recorded(plan.coordinates)
    found = responses(plan, [moved.recorded(moved.coordinates) - recorded, GAIN_ERROR * recorded], mixing)
    return plan.with_sensitivity([Sensitivity(names, lambda own=own: own) for own in found])


def estimate(plan, values, sigma=SIGMA):
    estimator = Estimator(plan, sigma, skip_nan=True)
    estimator.update(values)
    return estimator.linear()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "clip"])
def test_the_calibrations_share_is_how_far_its_errors_move_the_estimate(kind):
    exact, moved = KINDS[kind](FIELD_HZ), KINDS[kind](FIELD_HZ + ERROR_HZ)
    plan, right = calibrated(exact, moved), estimate(exact, exact.readout(RHO))
    records = moved.readout(RHO), exact.readout((1 + GAIN_ERROR) * RHO)
    shifts = np.array([estimate(exact, record).rho - right.rho for record in records])
    found = estimate(plan, exact.readout(RHO))
    along = np.einsum("j,ijk,k->i", TARGET.conj(), shifts, TARGET).real
    expected = {"noise": right.expectation(TARGET).stderr, "scatter": 0, "calibration": np.linalg.norm(along)}
    assert found.expectation(TARGET).budget == pytest.approx(expected, rel=0.01)
    added = found.stderr.imag**2 - right.stderr.imag**2
    assert added == pytest.approx(np.square(shifts.imag).sum(axis=0), rel=0.02, abs=1e-13)
    pooled = combine([found.evidence] * 50).expectation(TARGET).budget["calibration"]
    assert pooled == pytest.approx(expected["calibration"], rel=0.01)


def test_they_stay_through_a_gap_a_file_another_process_and_a_new_detector():
    plan = calibrated(KINDS["joined"](FIELD_HZ), KINDS["joined"](FIELD_HZ + ERROR_HZ))
    values = plan.readout(RHO)
    share = estimate(plan, values).expectation(TARGET).budget["calibration"]
    plan.save(file := io.BytesIO())
    loaded = Plan.load(io.BytesIO(file.getvalue()))
    assert loaded.fingerprint == plan.fingerprint != KINDS["joined"](FIELD_HZ).fingerprint
    for other in (loaded, pickle.loads(pickle.dumps(plan)), plan.with_detector_settings(clip=(-9, 9))):
        assert estimate(other, values).expectation(TARGET).budget["calibration"] == pytest.approx(share)
    values[100:130] = np.nan
    assert estimate(plan, values).expectation(TARGET).budget["calibration"] == pytest.approx(share, rel=0.01)
    arrays = dict(np.load(io.BytesIO(file.getvalue())))
    np.savez(file := io.BytesIO(), **arrays | {"0_error_maps": arrays["0_error_maps"][:, :3]})
    with pytest.raises(InputError, match="damaged plan: its calibration's errors"):
        Plan.load(io.BytesIO(file.getvalue()))


def test_a_models_plan_carries_its_errors_with_their_correlation():
    model, rho = LightShift(seed=1, duration_s=1.5e-3), named_state("cat", 7)
    errors = {"larmor_y_hz": 2.0, "time_origin_s": 2e-8, "detector.gain": 1e-3, "detector.offset": 1e-4}
    root = (
        np.array([[1, 0, 0, 0], [0.6, 0.8, 0, 0], [0.8, 0, 0.6, 0], [0, 0, 0, 1]]) * np.c_[[*errors.values()]]
    )
    plan = model.calibrated({}, names=list(errors), covariance=root @ root.T).plan()
    exact, shifts = model.plan(), []
    for hz, origin_s, gain, offset in root.T:
        values = (1 + gain) * model.plan(larmor_y_hz=model.larmor_y_hz + hz, time_origin_s=origin_s).readout(
            rho
        )
        shifts.append(estimate(exact, values + offset).expectation(rho).value - 1)
    budget = estimate(plan, exact.readout(rho)).expectation(rho).budget
    assert budget["calibration"] == pytest.approx(np.linalg.norm(shifts), rel=0.03)
    assert not exact.calibrated
