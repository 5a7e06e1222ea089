import numpy as np
import pytest
import qutip

from streamqt.basis import to_coordinates
from streamqt.cesium.propagation import plan_from_master_equation
from streamqt.dynamics.propagation import snapshot_samples
from streamqt.dynamics.superoperators import commutator, conjugate
from streamqt.errors import InputError
from streamqt.sampling import Grid
from streamqt.states import spin_matrices
from tests.atoms.unaveraged import distance

A = qutip.destroy(3)
DRIFT, DRIVE = 2e5 * A.dag() * A.dag() * A * A, 3e5 * (A + A.dag())
JUMPS = [200 * A, 100j * A.dag() * A + 50 * A.dag()]
OBSERVABLE = A.dag() * A + 0.3j * (A - A.dag())
RHO = qutip.rand_dm(3, seed=1)
OPTIONS = {"atol": 1e-11, "rtol": 1e-10}


def solved(hamiltonian, times):
    return qutip.mesolve(hamiltonian, RHO, [0, *times], JUMPS, e_ops=[OBSERVABLE], options=OPTIONS).expect[0][
        1:
    ]


def pulse(t):
    return np.exp(9e5j * t) * np.sin(1e5 * t)


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_superoperators(dim):
    hamiltonian, rho = qutip.rand_herm(dim, 1, seed=dim).full(), qutip.rand_dm(dim, seed=dim).full()
    column = to_coordinates(rho)[:, None]
    expected = to_coordinates(-1j * (hamiltonian @ rho - rho @ hamiltonian))
    np.testing.assert_allclose((commutator(hamiltonian) @ column)[:, 0], expected, atol=1e-14)
    for unitary in (qutip.rand_unitary(dim, seed=1).full(), np.diag(np.exp(1j * np.arange(dim) ** 2))):
        expected = to_coordinates(unitary @ rho @ unitary.conj().T)
        np.testing.assert_allclose(conjugate(unitary, column)[:, 0], expected, atol=1e-14)


@pytest.mark.parametrize("rate", [1e3, 1e6])
def test_a_damped_qubit_in_closed_form(rate):
    plan = plan_from_master_equation(
        1e4 * qutip.sigmaz(), [3 * qutip.sigmam()], qutip.sigmax(), duration_s=1e-2, sample_rate_hz=rate
    )
    expected = np.exp(-4.5 * plan.times_s) * np.cos(2e4 * plan.times_s)
    np.testing.assert_allclose(plan.signal(np.full((2, 2), 0.5)), expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_held_hamiltonians_agree_with_qutip(seed):
    rng = np.random.default_rng(seed)
    holds = rng.uniform(0.1e-6, 9e-6, 30)
    hamiltonians = [DRIFT + 4e5 * qutip.rand_herm(3, 1, seed=rng) for _ in holds]
    timing = {"sample_rate_hz": 10 ** rng.uniform(5, 6.5), "time_origin_s": rng.uniform(-5e-6, 5e-6)}
    plan = plan_from_master_equation(
        hamiltonians, JUMPS, OBSERVABLE, duration_s=60e-6, hold_s=holds, **timing
    )
    for sample in (plan.first_sample, len(plan) // 2, len(plan) - 1):
        spans, state = np.diff(np.minimum(holds.cumsum(), plan.times_s[sample]), prepend=0), RHO
        for hamiltonian, span in zip(hamiltonians, spans, strict=True):
            state = (qutip.liouvillian(hamiltonian, JUMPS) * span).expm()(state)
        assert plan.signal(RHO)[sample] == pytest.approx(qutip.expect(OBSERVABLE, state), abs=1e-8)
    moved, _ = plan.heisenberg(DRIVE / 3e5, len(plan))
    assert np.trace(moved @ RHO.full()) == pytest.approx(qutip.expect(DRIVE / 3e5, state), abs=1e-8)


TERMS = [DRIFT, [1e6 * A, pulse], [1e6 * A.dag(), lambda t: pulse(t).conjugate()]]


@pytest.mark.parametrize(
    "form", [list, qutip.QobjEvo, lambda terms: lambda t: qutip.QobjEvo(terms)(t).full()]
)
def test_functions_of_time_agree_with_qutip(form):
    plan = plan_from_master_equation(form(TERMS), JUMPS, OBSERVABLE, duration_s=20e-6, time_origin_s=2.7e-6)
    assert distance(plan.signal(RHO), solved(TERMS, plan.times_s)) < 1e-5


def test_functions_of_time_converge_at_fourth_order():
    errors = []
    for step in (0.5e-6, 0.25e-6):
        plan = plan_from_master_equation(
            TERMS, JUMPS, OBSERVABLE, duration_s=20e-6, time_origin_s=1e-6, max_step_s=step
        )
        errors.append(distance(plan.signal(RHO), solved(TERMS, plan.times_s)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": A}, "hamiltonian is not Hermitian"),
        ({"hamiltonian": [DRIFT, [A, pulse]]}, r"hamiltonian\(.*\) is not Hermitian"),
        ({"hamiltonian": qutip.sigmax()}, r"shape \(3, 3\)"),
        ({"hamiltonian": [DRIFT, DRIVE]}, "needs hold_s"),
        ({"hamiltonian": [DRIFT, DRIVE], "hold_s": 1e-6}, "last 2e-06 s"),
        ({"hamiltonian": [DRIFT, DRIVE], "hold_s": [1, -1]}, "hold_s must be"),
        ({"hamiltonian": 1e9 * DRIFT}, "check their units"),
        ({"hamiltonian": TERMS, "max_step_s": 1e-15}, "max_step_s"),
        ({"jump_operators": A}, "must be a list"),
        ({"jump_operators": [A, np.eye(2)]}, r"jump_operators\[1\]"),
        ({"duration_s": 1e4}, "duration_s"),
        ({"time_origin_s": -1}, "no sample"),
        ({"labels": ["g"]}, "labels"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    good = {"hamiltonian": DRIFT, "jump_operators": JUMPS, "observable": OBSERVABLE, "duration_s": 1e-5}
    with pytest.raises(InputError, match=message):
        plan_from_master_equation(**{**good, **changes})


@pytest.mark.parametrize("samples", [1, 50, 51, 2000, 20_000, 500_000])
def test_snapshots_thin_out_and_keep_the_last_sample(samples):
    snapshots = snapshot_samples(Grid(samples, 1e6), 16)
    assert len(snapshots) * 8 * 16**4 <= 24e6
    assert snapshots[-1] == samples - 1
    assert (snapshots[:-1] % 50 == 49).all()


def test_an_ensemble_dephases_as_its_closed_form_says():
    x, y, z = spin_matrices(0.5)
    keys, along_x = {"duration_s": 1e-4, "sample_rate_hz": 1e6}, np.full((2, 2), 0.5)
    plan = plan_from_master_equation(3e5 * z, [], x, spreads=[3e4 * z, 4e4 * z], **keys)
    t = plan.times_s
    np.testing.assert_allclose(
        plan.signal(along_x), np.cos(3e5 * t) * np.exp(-((5e4 * t) ** 2) / 2) / 2, atol=1e-4
    )
    members = [(1, (1e5, 0.0)), (3, (2e5, 2e4))]
    plan = plan_from_master_equation(
        lambda member: member[0] * z, lambda member: [np.sqrt(2 * member[1]) * z], y, ensemble=members, **keys
    )
    expected = (np.sin(1e5 * t) + 3 * np.sin(2e5 * t) * np.exp(-2e4 * t)) / 8
    np.testing.assert_allclose(plan.signal(along_x), expected, atol=1e-8)
    for bad in ({"ensemble": members}, {"ensemble": [1, 2]}, {"spreads": [1e9 * z]}):
        with pytest.raises(InputError, match=r"ensemble|spreads"):
            plan_from_master_equation(z, [], x, **keys, **bad)


@pytest.mark.parametrize("max_step_s", [None, 1e-6])
@pytest.mark.parametrize(("start_s", "length_s"), [(40e-6, 2.3e-6), (40e-6, 10.08e-6), (7.77e-6, 0.41e-6)])
def test_a_function_may_jump(start_s, length_s, max_step_s):
    x, z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1.0])
    pulse = [np.pi * 1e6 * x, lambda t: float(start_s <= t < start_s + length_s)]
    smooth = [np.pi * 2e4 * x, lambda t: np.cos(1e5 * t)]
    plan = plan_from_master_equation([pulse, smooth], [], z, duration_s=6e-5, max_step_s=max_step_s)
    area = 2e6 * np.pi * (plan.times_s - start_s).clip(0, length_s) + 0.4 * np.pi * np.sin(1e5 * plan.times_s)
    assert plan.signal([1, 0]) == pytest.approx(np.cos(area), abs=1e-5)


@pytest.mark.parametrize(
    "size", [lambda t, args: args["w"] * t, lambda t, w: w * t, lambda t, **k: k["w"] * t]
)
def test_coefficients_take_args_as_in_qutip(size):
    x, z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1.0])
    plan = plan_from_master_equation([[x, size]], [], z, duration_s=2e-5, args={"w": 1e10, "other": 1})
    assert plan.signal([1, 0]) == pytest.approx(np.cos(1e10 * plan.times_s**2), abs=1e-5)
    for bad, cause in (
        (lambda t, args: args["w"], "not in args"),
        (lambda t, w: w, "args="),
        ("cos(t)", "text"),
    ):
        with pytest.raises(InputError, match=cause):
            plan_from_master_equation([z, [x, bad]], [], z, duration_s=2e-5)
