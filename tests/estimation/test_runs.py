"""Means of many shots: their error budget against closed forms, and their warnings on rough data."""

import numpy as np
import pytest
from scipy import stats

from streamqt import Detector, Estimator, InputError, Plan, combine
from streamqt.errors import StreamqtWarning
from streamqt.estimation.budget import Shared
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.pool import Pool
from streamqt.estimation.result import shot_result
from streamqt.simulation import simulate_record
from tests.kinds import RHO, SIGMA, TARGET, TIMES, model_of

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
PAULIS, SMOOTH = Plan([X, Y, Z] * 20), model_of("plain").plan()


def qubit(x=0.0, y=0.0, z=0.0):
    return (np.eye(2) + x * X + y * Y + z * Z) / 2


def evidence(plan, values, sigma):
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator.evidence()


def shot(plan, rho, rng, sigma=0.05, given=True):
    return evidence(plan, simulate_record(plan, rho, sigma, seed=rng), sigma if given else None)


def one_by_one(shots, **options):
    pool, results = Pool(**options), []
    for each in shots:
        results.append(shot_result(each, pool=pool))
        pool = results[-1].pool
    return results


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("count", [2, 7, 140])
def test_a_mean_has_students_error_whether_its_shots_come_together_or_in_turn(count, given):
    rng = np.random.default_rng(count)
    shots = [shot(PAULIS, qubit(0.3, z=0.4 + 0.1 * (-1) ** k), rng, given=given) for k in range(count)]
    values = [each.linear().expectation(Z).value for each in shots]
    last = one_by_one(shots, fluctuating=True)[-1]
    for found in (combine(shots).expectation(Z), last.linear.expectation(Z)):
        assert found.value == pytest.approx(np.mean(values))
        # `combine` takes more than 128 shots in two steps, which weights them a little differently.
        assert found.stderr == pytest.approx(stats.sem(values), rel=1e-9 if count < 128 else 0.01)
        assert found.budget["noise"] == pytest.approx(0.05 / (20 * count) ** 0.5, rel=1e-9 if given else 0.15)
        assert np.linalg.norm(list(found.budget.values())) == pytest.approx(found.stderr)
        assert found.dof == pytest.approx(count - 1, rel=0.1)
    assert last.linear.stderr[0, 0].real == pytest.approx(stats.sem(values) / 2)
    assert combine(shots).assessment.warnings == last.assessment.warnings == ["untested"] * (not given)


def test_plans_that_each_measure_a_part_keep_their_own_scatter():
    rng, along_z, across = np.random.default_rng(0), Plan([Z] * 40), Plan([X, Y] * 20)
    first = [shot(along_z, qubit(z=0.1 * rng.normal()), rng) for _ in range(40)]
    second = [shot(across, qubit(0.2 * rng.normal()), rng) for _ in range(4)]
    for found in (combine(first + second), one_by_one(first + second, fluctuating=True)[-1].linear):
        for shots, observable in ((first, Z), (second, X)):
            values = [each.linear().expectation(observable).value for each in shots]
            assert found.expectation(observable)[:2] == pytest.approx((np.mean(values), stats.sem(values)))
    assert combine(first).expectation(X).stderr == np.inf
    assert [text.partition(":")[0] for text in combine(first).warnings] == ["incomplete"]


@pytest.mark.parametrize("jitter", [0.0, 0.01, 0.1])
def test_the_intervals_of_means_hold_the_truth(jitter):
    rng, held = np.random.default_rng(0), 0
    for _ in range(250):
        shots = [shot(PAULIS, qubit(z=0.5 + jitter * rng.normal()), rng) for _ in range(10)]
        low, high = combine(shots).expectation(Z).interval()
        held += low < 0.5 < high
    assert 0.91 < held / 250 < 0.99


def with_gain_error(own, error, name="gain"):
    pulls, nothing = own.b[None], np.zeros((1, 1))
    return own._replace(shared=Shared.of([name], [[error**2]], pulls, nothing))


def test_an_error_that_shots_share_does_not_average_away_and_one_of_each_calibration_does():
    own = evidence(PAULIS, PAULIS.signal(qubit(z=0.8)), 0.05)
    one = combine([with_gain_error(own, 0.01)] * 100)
    assert one.expectation(Z).budget == pytest.approx(
        {"noise": 0.05 / 2000**0.5, "scatter": 0, "calibration": 0.008}, abs=1e-9
    )
    two = combine([with_gain_error(own, 0.01), with_gain_error(own, 0.01, "another")] * 50)
    assert two.expectation(Z).budget["calibration"] == pytest.approx(0.008 / 2**0.5)


@pytest.mark.parametrize("sigma", [0.05, None])
def test_what_a_model_lacks_acts_as_noise_that_repeats(sigma):
    own = shot(PAULIS, qubit(z=0.8), np.random.default_rng(0), given=bool(sigma))
    bloch = [own.linear().expectation(each).value for each in (X, Y, Z)]
    for count in (1, 100):
        stored = Evidence.from_arrays(own.with_floor(0.01).to_arrays())
        budget = combine([stored] * count).expectation(X).budget
        assert budget["calibration"] == pytest.approx(0.01 * np.linalg.norm(bloch) / 3**0.5)


def test_what_a_model_lacks_lies_mostly_in_strong_directions_and_partly_scales_the_state():
    plan = Plan(np.array([X, 4 * Y, Z]))
    linear = evidence(plan, plan.signal(qubit(z=0.8)), 0.05).with_floor(0.01).linear()
    x, y, z = (linear.expectation(each).budget["calibration"] for each in (X, Y, Z))
    # Noise would be 4 times as large in ⟨X⟩ as in ⟨Y⟩, and a wrong state as large in both.
    assert x / y == pytest.approx(2)
    assert z**2 - x**2 == pytest.approx((0.8 * 0.01 * 0.15) ** 2)
    assert 2 * linear.stderr[0, 1] == pytest.approx(
        complex(linear.expectation(X).stderr, linear.expectation(Y).stderr)
    )


def test_a_gain_that_is_off_by_its_stated_error_is_no_misfit_of_a_large_pool():
    own = evidence(PAULIS, 1.01 * PAULIS.signal(qubit(z=1)), 0.05)
    assert "misfit" in combine([own] * 1000).assessment.warnings
    assert "misfit" not in combine([with_gain_error(own, 0.01)] * 1000).assessment.warnings


@pytest.mark.parametrize("options", [{}, {"fluctuating": True}, {"forgetting": 0.9}])
@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_misfit_too_faint_for_one_shot_flags_the_pool_for_good(options, sigma):
    rng, signal = np.random.default_rng(0), SMOOTH.signal(RHO)
    noise = SIGMA * rng.normal(size=(60, len(signal)))
    right, wrong = (
        [evidence(SMOOTH, signal * (1 + droop * (TIMES - 0.5)) + each, sigma) for each in noise]
        for droop in (0, 0.055)
    )
    assert sum(shot_result(each).assessment.misfit for each in wrong) < 15
    flags = [result.pool.finding is not None for result in one_by_one(wrong, **options)]
    assert flags == sorted(flags) and flags[30]
    assert not any(result.pool.finding for result in one_by_one(right, **options))
    assert "residuals repeat" in " ".join(combine(wrong).warnings) and combine(right).warnings == []


def test_a_scatter_is_no_wrong_gain_where_the_shots_differ_in_length_but_a_wrong_gain_shows():
    rng, plan = np.random.default_rng(0), Plan([X, Y] * 20 + [Z + np.eye(2)] * 40 + [Z - np.eye(2)] * 40)
    records = [
        simulate_record(plan, qubit(z=0.3 * (-1) ** k), 0.05, seed=rng)[: 120 - 38 * (k % 2)]
        for k in range(20)
    ]
    right, wrong = ([evidence(plan, gain * each, 0.05) for each in records] for gain in (1, 1.02))
    assert "misfit" not in combine(right).assessment.warnings
    assert not any(result.pool.finding for result in one_by_one(right, fluctuating=True))
    assert "times the size" in combine(wrong).assessment.texts[0]


def test_a_pool_is_stored_exactly_and_does_not_grow():
    rng = np.random.default_rng(0)
    shots = [with_gain_error(shot(SMOOTH, RHO, rng, SIGMA), 0.01) for _ in range(30)]
    results = one_by_one(shots, fluctuating=True)
    sizes = [sum(array.size for array in result.pool.to_arrays().values()) for result in results]
    assert sizes[2] == sizes[-1]
    again = shot_result(shots[-1], pool=Pool.from_arrays(results[-2].pool.to_arrays()))
    assert again.linear.stderr == pytest.approx(results[-1].linear.stderr, rel=1e-12)
    stored = results[-1].pool.to_arrays()
    for name, array in Pool.from_arrays(stored).to_arrays().items():
        assert np.array_equal(array, stored[name]), name
    with pytest.raises(InputError, match="damaged"):
        Evidence.from_arrays(shots[0].to_arrays() | {"shared_pulls": np.zeros(3)})


def test_one_gross_shot_flags_a_mean_and_bad_input_is_refused():
    rng = np.random.default_rng(0)
    shots = [shot(SMOOTH, RHO, rng, SIGMA) for _ in range(20)]
    glitch = simulate_record(SMOOTH, RHO, SIGMA, seed=1) + 5 * (np.arange(240) == 7)
    assert "in 1 of 21 shots" in combine([*shots, evidence(SMOOTH, glitch, SIGMA)]).warnings[0]
    for results, cause in (([], "no shots"), ([RHO], "ndarray"), (shots[0], "list"), (3, "list")):
        with pytest.raises(InputError, match=cause):
            combine(results)
    with pytest.raises(InputError, match="dimension 3 and 2"):
        combine([shots[0], shot(PAULIS, qubit(), rng)])


def test_a_function_has_the_closed_forms_error_and_loses_its_bias():
    rng, variance = np.random.default_rng(0), 0.5**2 / 20
    linear = shot(PAULIS, qubit(0.3, 0.1, 0.5), rng, 0.5).linear()
    x, z = linear.expectation(X).value, linear.expectation(Z).value
    found = linear.function(lambda rho: np.trace(Z @ rho) ** 2 + np.trace(X @ rho))
    assert found[:2] == pytest.approx((z**2 - variance + x, ((4 * z**2 + 1) * variance) ** 0.5))
    run = combine(with_gain_error(shot(PAULIS, qubit(z=0.1 * k), rng), 0.1) for k in range(9))
    mean = run.expectation(Z)
    squared = run.function(lambda rho: np.trace(Z @ rho) ** 2)
    assert squared.value == pytest.approx(mean.value**2 - mean.stderr**2)
    assert squared.budget == pytest.approx(
        {part: 2 * mean.value * size for part, size in mean.budget.items()}
    )


def test_a_function_that_cannot_be_trusted_says_so():
    rng = np.random.default_rng(0)
    partial = shot(Plan([X, Z] * 20), qubit(z=0.5), rng).linear()
    assert partial.function(lambda rho: np.trace(Z @ rho) ** 3).stderr < 0.1
    assert partial.function(lambda rho: np.trace(rho @ rho)).stderr == np.inf
    pure = evidence(SMOOTH, SMOOTH.signal(TARGET), SIGMA).linear()
    with pytest.warns(StreamqtWarning, match="not smooth"):
        pure.function(lambda rho: np.abs(np.linalg.eigvalsh(rho)).sum())
    for f, cause in (
        (np.diag, "one real"),
        (lambda rho: rho[0, 1], "real and finite"),
        (2, "needs a function"),
    ):
        with pytest.raises(InputError, match=cause):
            pure.function(f)


def test_limits_hold_with_a_gain_that_varies_widely():
    plan, plus, rng = (
        PAULIS.with_detector(Detector(gain_spread=0.3)),
        [0.5**0.5] * 2,
        np.random.default_rng(0),
    )
    # With little noise the gain alone decides: a limit fails exactly when that is 1.96 spreads from 1.
    for gain in (0.40, 0.42, 1.58, 1.60):
        estimator = Estimator(plan, 1e-4)
        estimator.update(simulate_record(plan, qubit(0.5), 1e-4, gain=gain, seed=rng))
        for low, high in (estimator.linear().expectation(plus).interval(), estimator.fidelity_bounds(plus)):
            assert (low < 0.75 < high) == (abs(gain - 1) < 1.96 * 0.3)
