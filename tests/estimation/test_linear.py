import tracemalloc

import numpy as np
import pytest
import qutip

from streamqt import Estimator, InputError, Plan
from streamqt.basis import basis_matrices, from_coordinates, to_coordinates
from streamqt.states import random_mixed_state, random_pure_state
from tests.estimation import naive

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def record(dim, count, seed, sigma=0.05):
    rng = np.random.default_rng(seed)
    operators = naive.random_operators(rng, count, dim)
    noise = sigma * rng.standard_normal(count)
    return rng, operators, naive.signal(operators, random_mixed_state(dim, rng)) + noise


def assert_equals_batch(estimate, operators, values, sigma, atol=1e-8):
    rho, rank, chi2 = naive.batch(operators, values, sigma)
    assert (estimate.rank, estimate.samples, estimate.dof) == (rank, len(values), len(values) - rank)
    np.testing.assert_allclose(estimate.rho, rho, atol=atol)
    assert estimate.chi2 == pytest.approx(chi2, abs=1e-4)


@pytest.mark.parametrize("dim", [2, 3, 7])
def test_the_basis_is_orthonormal_and_ends_with_the_identity(dim):
    basis = basis_matrices(dim)
    np.testing.assert_allclose(np.einsum("aij,bji->ab", basis, basis), np.eye(dim**2), atol=1e-14)
    np.testing.assert_allclose(basis[-1], np.eye(dim) / np.sqrt(dim))
    operators = naive.random_operators(np.random.default_rng(0), 3, dim)
    np.testing.assert_allclose(from_coordinates(to_coordinates(operators)), operators, atol=1e-14)


def test_a_qubit_in_closed_form():
    estimator = Estimator(Plan(PAULI), sigma=0.1)
    np.testing.assert_allclose(estimator.linear().rho, np.eye(2) / 2)
    assert estimator.linear().rank == 0
    estimator.update([0.3, -0.4])
    estimate = estimator.linear()
    np.testing.assert_allclose(estimate.rho, [[0.5, 0.15 + 0.2j], [0.15 - 0.2j, 0.5]])
    assert estimate.expectation(PAULI[1])[:2] == pytest.approx((-0.4, 0.1))
    assert estimate.expectation(PAULI[2]).stderr == estimate.expected_error == np.inf
    assert estimate.expectation(np.eye(2))[:2] == pytest.approx((1, 0))
    assert estimate.information == pytest.approx(np.log(1 + 200 / 6))
    assert estimate.stderr[0, 1] == pytest.approx(0.05 + 0.05j)
    assert (estimate.stderr[0, 0].real, estimate.stderr[0, 0].imag) == (np.inf, 0)
    estimator.update(0.5)
    assert estimator.linear().expected_error == pytest.approx(np.sqrt(3 / 200))
    assert estimator.linear().information == pytest.approx(1.5 * np.log(1 + 200 / 6))


@pytest.mark.parametrize("seed", range(24))
def test_any_chunking_order_gaps_and_repeats_give_the_batch_solution(seed):
    dim, count = 2 + seed % 5, 260
    rng, operators, values = record(dim, count, seed)
    sigma = rng.uniform(0.02, 0.2, count) if seed % 2 else np.full(count, 0.05)
    planned, live = Estimator(Plan(operators), 0.05), Estimator(dim=dim, sigma=0.05)
    seen, sent = np.zeros(count, bool), 0
    for step in range(14):
        start = planned.position if step < 4 else int(rng.integers(count))
        part = slice(start, min(start + int(rng.integers(1, 3 + 5 * step)), count))
        own = sigma[part] if seed % 2 else None
        planned.update(values[part], sigma=own, start=start)
        live.update(values[part], operators[part], own, start)
        seen[part], sent = True, sent + len(values[part])
        for estimator in (planned, live):
            assert_equals_batch(estimator.linear(), operators[seen], values[seen], sigma[seen])
            assert estimator.duplicates == sent - seen.sum()
    np.testing.assert_array_equal(planned.record(), np.where(seen, values, np.nan))


@pytest.mark.parametrize("stop", [1, 37, 300, 777, 1234, 2000])
def test_the_caesium_plan_equals_batch_through_its_badly_conditioned_prefixes(rf_plan, stop):
    values = rf_plan.signal(random_pure_state(16, 0)) + 0.01 * np.random.default_rng(0).standard_normal(2000)
    estimator = Estimator(rf_plan, 0.01)
    estimator.update(values[:stop])
    # An eigenvalue at the cut, 1e-10 of the largest, is known to about 1e-6 of itself.
    scale = np.abs(estimator.linear().rho).max()
    assert_equals_batch(estimator.linear(), rf_plan.operators[:stop], values[:stop], 0.01, atol=1e-5 * scale)


def test_dimension_32():
    rng = np.random.default_rng(0)
    operators, rho = naive.random_operators(rng, 1200, 32), random_pure_state(32, rng)
    values = naive.signal(operators, rho) + 0.01 * rng.standard_normal(1200)
    estimator = Estimator(dim=32, sigma=0.01)
    estimator.update(values, operators)
    linear, physical = estimator.linear(), estimator.physical()
    assert linear.rank == 1023
    assert np.linalg.norm(linear.rho - rho) == pytest.approx(linear.expected_error, rel=0.3)
    assert physical.converged
    assert np.vdot(rho, physical.rho).real > 0.995


def test_multiples_of_the_identity_measure_nothing():
    estimator = Estimator(dim=7, sigma=0.1)
    estimator.update([0.31, 0.72], [0.3 * np.eye(7), 0.7 * np.eye(7)])
    assert estimator.linear().rank == 0
    np.testing.assert_allclose(estimator.physical().rho, np.eye(7) / 7, atol=1e-15)


def test_memory_does_not_grow_with_the_samples():
    _, operators, values = record(4, 100, 0)
    estimator = Estimator(dim=4, sigma=0.05)
    estimator.update(values, operators)
    tracemalloc.start()
    for _ in range(2000):
        estimator.update(values, operators)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert estimator.samples == 200_100
    assert held < 20_000


def test_qutip_objects_serve_as_operators():
    operators = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    planned, live = Estimator(Plan(operators), 0.1), Estimator(dim=2, sigma=0.1)
    planned.update([0.1, 0.2, 0.3])
    live.update([0.1, 0.2, 0.3], operators)
    for estimator in (planned, live):
        assert estimator.linear().expectation(qutip.sigmay()).value == pytest.approx(0.2)
        assert estimator.linear().expectation(qutip.basis(2, 0)).value == pytest.approx(0.65)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": [1.0, np.nan]}, r"values\[1\] is nan"),
        ({"values": np.array([1e200])}, "below 1e"),
        ({"values": [1j]}, "real"),
        ({"values": ["1"]}, "numbers"),
        ({"values": [[1.0], [2.0]]}, "flat"),
        ({"values": np.ma.array([np.nan, 2.0], mask=[0, 1])}, "finite"),
        ({"values": [1.0] * 3}, "past the plan"),
        ({"values": [1.0], "start": -1}, "start"),
        ({"values": [1.0], "start": 0.5}, "start"),
        ({"values": [1.0], "sigma": 0.0}, "sigma"),
        ({"values": [1.0], "sigma": [1, 2]}, "sigma"),
        ({"values": [1.0], "operators": [[[0, 1], [0, 0]]]}, "not Hermitian"),
        ({"values": [1.0], "operators": [[[np.inf, 0], [0, 0]]]}, "finite"),
        ({"values": [1.0], "operators": PAULI}, "shape"),
    ],
)
def test_a_refused_chunk_names_its_fault_and_changes_nothing(arguments, cause):
    estimator = Estimator(Plan(PAULI), 0.1)
    estimator.update([0.5])
    before = estimator.linear().rho
    with pytest.raises(InputError, match=cause):
        estimator.update(**arguments)
    assert (estimator.samples, estimator.position) == (1, 1)
    np.testing.assert_array_equal(estimator.linear().rho, before)


def test_samples_with_and_without_sigma_do_not_mix():
    estimator = Estimator(dim=2)
    estimator.update([0.1], PAULI[:1], sigma=0.1)
    with pytest.raises(InputError, match="all samples or with none"):
        estimator.update([0.1], PAULI[:1])


def test_a_gap_that_held_nearly_all_the_information_leaves_none_of_it_behind():
    _, operators, values = record(3, 8, 5)
    operators[2] *= 1e7
    estimator, kept = Estimator(Plan(operators), 0.05), np.arange(8) != 2
    estimator.update(np.where(kept, values, np.nan), skip_nan=True)
    assert_equals_batch(estimator.linear(), operators[kept], values[kept], 0.05)


@pytest.mark.parametrize("live", [False, True])
def test_nan_is_a_missing_sample_only_on_request_and_infinity_never(live):
    _, operators, values = record(2, 10, 6)
    values[[0, 7]], own = np.nan, operators if live else None
    estimator = Estimator(None if live else Plan(operators), 0.05, dim=2)
    with pytest.raises(InputError, match="skip_nan=True"):
        estimator.update(values, own)
    with pytest.raises(InputError, match=r"values\[1\] is inf"):
        estimator.update(np.where(np.arange(10) == 1, np.inf, values), own, skip_nan=True)
    estimator.update(values, own, skip_nan=True)
    assert (estimator.samples, estimator.missing, estimator.received, estimator.complete) == (
        8,
        2,
        10,
        not live,
    )
    kept = ~np.isnan(values)
    assert_equals_batch(estimator.linear(), operators[kept], values[kept], 0.05)


@pytest.mark.parametrize("sigma", [0.05, None])
def test_every_error_is_that_of_the_batch_covariance(sigma):
    _, operators, values = record(3, 14, 7)
    estimator = Estimator(Plan(operators), sigma)
    estimator.update(values)
    linear, (rows, _) = estimator.linear(), naive.linear_system(operators, values, 1.0)
    variance = 0.05**2 if sigma else naive.batch(operators, values, 1.0)[2] / 6
    covariance = variance * np.linalg.pinv(rows.T @ rows, 1e-10)
    real, imaginary = np.sqrt(covariance.diagonal().clip(0)).reshape(2, 3, 3)
    np.testing.assert_allclose(linear.stderr, real + 1j * imaginary, atol=1e-8)
    assert linear.expected_error == pytest.approx(np.sqrt(covariance.trace()))
    assert linear.information == pytest.approx(
        np.linalg.slogdet(np.eye(18) + rows.T @ rows / variance / 12)[1] / 2
    )
    population, quantile = linear.expectation([1, 0, 0]), 1.959964 if sigma else 2.446912
    assert population.interval() == pytest.approx(
        linear.rho[0, 0].real + quantile * real[0, 0] * np.array([-1, 1])
    )


def test_an_observable_is_measured_only_if_next_to_none_of_it_is_not():
    estimator = Estimator(Plan(PAULI), 1e-6)
    estimator.update([0.3, 0.4])
    assert estimator.linear().expectation(PAULI[0] + 2e-4 * PAULI[2]).stderr == np.inf
    # What little is unmeasured may be off by as much as a state can hold of it.
    assert estimator.linear().expectation(PAULI[0] + 5e-5 * PAULI[2]).stderr == pytest.approx(
        5e-5 * 2**0.5, 1e-3
    )


@pytest.mark.parametrize(("faintest", "rank"), [(2e-5, 3), (1.01e-5, 3), (0.9e-5, 2)])
def test_the_cut_off_is_at_rcond_times_the_largest_eigenvalue(faintest, rank):
    turned = np.einsum("ab,bij->aij", np.linalg.qr(np.random.default_rng(8).normal(size=(3, 3)))[0], PAULI)
    estimator = Estimator(Plan(turned * np.array([1, 0.5, faintest])[:, None, None]), 0.1)
    estimator.update([0.0] * 3)
    assert estimator.linear().rank == rank
    error = 0.1 * np.sqrt((1 + 4 + faintest**-2) / 2) if rank == 3 else np.inf
    assert estimator.linear().expected_error == pytest.approx(error, rel=1e-4)
