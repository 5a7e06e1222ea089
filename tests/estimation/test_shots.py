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
