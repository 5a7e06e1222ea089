import numpy as np
import pytest

from streamqt import Estimator, InputError, Plan
from streamqt.estimation.evidence import Evidence
from streamqt.states import random_mixed_state
from tests.estimation import naive


@pytest.mark.parametrize("forgetting", [1.0, 0.7])
def test_pooled_shots_equal_the_weighted_batch_solution(forgetting):
    rng = np.random.default_rng(0)
    operators, lengths = naive.random_operators(rng, 30, 3), [30, 30, 12, 30, 5]
    estimator, shots = Estimator(Plan(operators), 0.1), []
    for length in lengths:
        estimator.next_shot(forgetting)
        shots.append(naive.signal(operators[:length], random_mixed_state(3, 1)) + rng.normal(0, 0.1, length))
        estimator.update(shots[-1])
    sigmas = np.repeat(0.1 * forgetting ** (-np.arange(5)[::-1] / 2), lengths)
    rho, _, chi2 = naive.batch(
        np.concatenate([operators[:n] for n in lengths]), np.concatenate(shots), sigmas
    )
    for evidence in (estimator.evidence(), Evidence.from_arrays(estimator.evidence().to_arrays())):
        np.testing.assert_allclose(evidence.linear().rho, rho, atol=1e-12)
        assert evidence.linear().chi2 == pytest.approx(chi2)
        assert evidence.samples == sum(lengths)
    estimator.reset()
    assert estimator.linear().samples == estimator.linear().rank == 0


@pytest.mark.parametrize("repeated", [np.zeros((2, 2)), np.diag([1.0, -1.0])])
def test_forgetting_stays_finite_through_a_million_uninformative_samples(repeated):
    rng = np.random.default_rng(0)
    operators, rho = naive.random_operators(rng, 20, 2), random_mixed_state(2, 1)
    estimator = Estimator(dim=2, sigma=0.01)
    estimator.update(naive.signal(operators, rho), operators)
    idle = np.broadcast_to(repeated, (500, 2, 2))
    for _ in range(2000):
        estimator.next_shot(0.5)
        estimator.update(naive.signal(idle, rho) + rng.normal(0, 0.01, 500), idle)
        assert np.isfinite(estimator.linear().rho).all()
    assert estimator.linear().expectation([[0, 1], [1, 0]]).stderr == np.inf
    assert estimator.physical().converged
    estimator.update(naive.signal(operators, rho), operators)
    np.testing.assert_allclose(estimator.physical().rho, rho, atol=1e-3)


def test_a_snapshot_does_not_change_with_the_estimator():
    estimator = Estimator(Plan([np.diag([1, -1])] * 2), 0.1)
    estimator.update([0.2])
    snapshot = estimator.evidence()
    estimator.update([0.6])
    assert snapshot.linear().rho[0, 0] == pytest.approx(0.6)
    assert estimator.linear().rho[0, 0] == pytest.approx(0.7)


def test_bad_forgetting_and_damaged_evidence_are_refused():
    with pytest.raises(InputError, match="forgetting"):
        Estimator(dim=2).next_shot(1.5)
    with pytest.raises(InputError, match="damaged"):
        Evidence.from_arrays({**Estimator(dim=2).evidence().to_arrays(), "gram": np.eye(3)})


def test_forgetting_leaves_the_degrees_of_freedom_that_make_sigma_unbiased():
    rng = np.random.default_rng(1)
    operators = naive.random_operators(rng, 12, 3)
    estimator = Estimator(Plan(operators))
    for _ in range(4):
        estimator.next_shot(0.5)
        estimator.update(values := rng.normal(size=12))
    # For unit noise, the weighted residuals' mean square sum is Tr[(I − H) W], with H the fit's projector.
    weights = np.repeat(0.5 ** np.arange(4)[::-1], 12)
    rows, _ = naive.linear_system(np.tile(operators, (4, 1, 1)), np.tile(values, 4), weights**-0.5)
    expected = weights @ (1 - np.diag(rows @ np.linalg.pinv(rows)))
    for evidence in (estimator.evidence(), Evidence.from_arrays(estimator.evidence().to_arrays())):
        assert evidence.linear().dof == pytest.approx(expected)
        assert evidence.linear().sigma ** 2 == pytest.approx(evidence.linear().residual / expected)


def test_a_shot_can_change_its_plan_or_join_evidence_from_elsewhere():
    rng = np.random.default_rng(2)
    operators, values = naive.random_operators(rng, 15, 2), rng.normal(size=15)
    changed, joined = Estimator(Plan(operators[:5]), 0.1), Estimator(Plan(operators[5:]), 0.1)
    changed.update(values[:5])
    joined.update(values[5:9])
    joined.linear()
    joined.update(values[9:14])
    joined.linear()
    joined.earlier = changed.evidence()
    joined.update(values[14:])
    changed.next_shot(plan=Plan(operators[5:]))
    changed.update(values[5:])
    for estimator in (changed, joined):
        np.testing.assert_allclose(estimator.linear().rho, naive.batch(operators, values, 0.1)[0], atol=1e-12)
        assert (estimator.linear().samples, estimator.shot_evidence().samples) == (15, 10)
    with pytest.raises(InputError, match="dimension 2"):
        changed.next_shot(plan=Plan(naive.random_operators(rng, 3, 3)))
    with pytest.raises(InputError, match="dimension 2"):
        changed.earlier = Estimator(dim=3).evidence()


def test_forgetting_everything_forgets_the_samples_too():
    estimator = Estimator(Plan([np.diag([1, -1])]), 0.1)
    estimator.update([0.2])
    estimator.next_shot(0)
    estimator.update([0.6])
    assert (estimator.linear().samples, estimator.linear().rho[0, 0]) == (1, pytest.approx(0.8))


def test_an_estimated_sigma_gives_the_errors_of_all_the_pooled_samples():
    rng = np.random.default_rng(3)
    operators, values = naive.random_operators(rng, 6, 2), rng.normal(size=12)
    pooled, single = Estimator(Plan(operators)), Estimator(Plan(np.tile(operators, (2, 1, 1))))
    pooled.update(values[:6])
    pooled.next_shot()
    pooled.update(values[6:])
    single.update(values)
    wide = pooled.linear().widened(2).widened(3)
    assert (wide.widening, wide.expected_error) == pytest.approx((6, 6 * single.linear().expected_error))


def test_pooling_adds_what_was_too_faint_to_measure_and_ignores_an_empty_shot():
    shots = []
    for sigma, inherited in ((0.5, 3.0), (0.25, 5.0)):
        estimator = Estimator(Plan([np.diag([1, -1])]), sigma)
        estimator.update([0.2])
        shots.append(estimator.evidence())
        shots[-1].gram.inherited = inherited
    both = shots[0] + shots[1]
    assert both.weight * both.gram.inherited == pytest.approx(4 * 3 + 16 * 5)
    assert Estimator(dim=2).evidence() + both is both
