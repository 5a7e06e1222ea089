"""Gate tomography against closed forms, dense least squares, cvxpy, QuTiP and measured data."""

import math
import threading

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import expm, hadamard
from scipy.stats import unitary_group

from streamqt import Detector, Estimator, Model, Plan, reconstruct
from streamqt.atoms import RfMicrowave
from streamqt.basis import basis_matrices, to_coordinates
from streamqt.calibration import Tracker, pooling
from streamqt.errors import InputError
from streamqt.estimation.budget import SecondOrder, Shared
from streamqt.estimation.solvers.cancel import Cancelled, cancellable
from streamqt.process import ProcessEstimator, estimator, standard_inputs
from streamqt.process.averaging import averaged, better_averaged
from streamqt.process.outputs import Output
from streamqt.process.positivity import positivity
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import density_matrix, random_mixed_state, random_pure_state, spin_matrices


def random_plan(dim, rng, samples=None, **details):
    return Plan.from_coordinates(rng.normal(size=(samples or 2 * dim * dim, dim * dim)), **details)


def damped(unitary, share):
    """Kraus operators of a gate and then decay to the first level: neither symmetric nor unital."""
    basis = np.eye(len(unitary))
    kept = np.diag([1] + [math.sqrt(1 - share)] * (len(basis) - 1))
    return [k @ unitary for k in [kept, *(math.sqrt(share) * np.outer(basis[0], row) for row in basis[1:])]]


def through(kraus, state):
    return sum(k @ density_matrix(state) @ k.conj().T for k in kraus)


def true_fidelity(kraus, gate):
    return sum(abs(np.vdot(gate, k)) ** 2 for k in kraus) / len(gate) ** 2


def true_choi(kraus):
    units = np.eye(len(kraus[0]) ** 2).reshape(-1, *kraus[0].shape)
    return sum(np.kron(unit, k @ unit @ k.conj().T) for unit in units for k in kraus)


def measured(plan, rho, sigma, rng=None, given=True):
    shot = Estimator(plan, sigma if given else None)
    shot.update(plan.signal(rho) + (0 if rng is None else sigma * rng.normal(size=len(plan))))
    return shot


def run(kraus, plan, sigma, rng=None, inputs=None, given=True, **settings):
    process = ProcessEstimator(plan.dim, **settings)
    for state in standard_inputs(plan.dim) if inputs is None else inputs:
        process.add(state, measured(plan, through(kraus, state), sigma, rng, given))
    return process


def kinds(estimate):
    return [text.partition(":")[0] for text in estimate.warnings]


def scores(figures, truth):
    return np.array([(figure.value - truth) / figure.stderr for figure in figures])


def assert_standard(errors):
    """Mean 0 and deviation 1, to three and a half of their own errors."""
    assert abs(errors.mean()) < 3.5 / math.sqrt(len(errors))
    assert abs(errors.std() - 1) < 3.5 / math.sqrt(2 * len(errors))


@pytest.mark.parametrize("dim", range(2, 17))
def test_standard_inputs_span_all_states_evenly(dim):
    kets = standard_inputs(dim)
    overlaps = abs(kets.conj() @ kets.T) ** 2
    assert np.allclose(overlaps.diagonal(), 1) and np.linalg.matrix_rank(overlaps) == dim * dim
    # The frame potential is 1 for a 2-design, and no less for anything.
    potential = np.mean(overlaps**2) * dim * (dim + 1) / 2
    assert potential == pytest.approx(1, abs=1e-12 if dim in (2, 3, 4, 5, 7, 8, 11, 13, 16) else 0.01)
    assert standard_inputs(dim, unitary=True).shape == (dim, dim)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_noiseless_outputs_give_the_channel_in_every_form(dim):
    qutip, rng = pytest.importorskip("qutip"), np.random.default_rng(dim)
    kraus = damped(gate := unitary_group.rvs(dim, random_state=rng), 0.2)
    process = run(kraus, random_plan(dim, rng), 1e-6)
    linear, physical, rho = process.linear(), process.physical(), random_mixed_state(dim, rng)
    theirs = qutip.kraus_to_super([qutip.Qobj(k) for k in kraus])
    for estimate in (linear, physical):
        assert np.allclose(estimate.choi, true_choi(kraus), atol=1e-7)
        assert np.allclose(estimate.choi, qutip.to_choi(theirs).full(), atol=1e-7)
        assert np.allclose(estimate.superoperator, theirs.full(), atol=1e-7)
        assert np.allclose(estimate.apply(rho), through(kraus, rho), atol=1e-7)
    assert np.allclose(through(physical.kraus, rho), through(kraus, rho), atol=1e-7)
    average = qutip.average_gate_fidelity(theirs, qutip.Qobj(gate))
    for target in (gate, 1j * gate, qutip.Qobj(gate), gate.round(4)):
        assert linear.fidelity(target).value == pytest.approx(true_fidelity(kraus, gate), abs=1e-4)
    assert linear.average_gate_fidelity(gate).value == pytest.approx(average)
    assert physical.average_gate_fidelity(gate) == pytest.approx(average)


def test_qiskit_reads_the_same_channel():
    info, rng = pytest.importorskip("qiskit.quantum_info"), np.random.default_rng(0)
    kraus = damped(gate := unitary_group.rvs(4, random_state=rng), 0.2)
    found, theirs = run(kraus, random_plan(4, rng), 1e-6).physical(), info.Kraus(kraus)
    forms = (
        info.Choi(found.choi),
        info.SuperOp(found.superoperator),
        info.PTM(found.pauli_transfer),
        info.Kraus(found.kraus),
    )
    for form in forms:
        assert np.allclose(info.SuperOp(form).data, info.SuperOp(theirs).data, atol=1e-7)
    assert found.fidelity(info.Operator(gate)) == pytest.approx(
        info.process_fidelity(theirs, info.Operator(gate))
    )


def test_the_pauli_transfer_matrix_of_a_controlled_not():
    found = run([np.eye(4)[[0, 1, 3, 2]]], random_plan(4, np.random.default_rng(0)), 1e-6).linear()
    ix, iz, xi, xx, zz = 1, 3, 4, 5, 15
    assert found.pauli_transfer[[xx, zz, ix], [xi, iz, ix]] == pytest.approx(1)


def mixed_shots(dim, kraus, rng, samples):
    """Shots in any order and with repeats, each from its own plan and at its own σ."""
    inputs, shots = [random_mixed_state(dim, rng, rank=1 + k % 2) for k in range(dim * dim + 8)], []
    for index in rng.permutation(2 * len(inputs)) % len(inputs):
        plan, sigma = random_plan(dim, rng, samples), 0.03 * rng.uniform(1, 3)
        values = plan.signal(through(kraus, inputs[index])) + sigma * rng.normal(size=samples)
        shots.append((inputs[index], plan, values, sigma))
    process = ProcessEstimator(dim)
    for state, plan, values, sigma in shots:
        shot = Estimator(plan, sigma)
        shot.update(values)
        process.add(state, shot.evidence())
    rows = [np.kron(state.T, o).conj().ravel() / s for state, plan, _, s in shots for o in plan.operators]
    return process, np.array(rows), np.concatenate([values / sigma for _, _, values, sigma in shots])


@pytest.mark.parametrize(("dim", "samples"), [(2, 1), (2, 9), (3, 3), (3, 20)])
def test_the_linear_estimate_is_dense_weighted_least_squares(dim, samples):
    rng = np.random.default_rng(samples)
    gate = unitary_group.rvs(dim, random_state=rng)
    process, rows, values = mixed_shots(dim, damped(gate, 0.1), rng, samples)
    basis = basis_matrices(dim)
    free = np.array([np.kron(a, b).ravel() for a in basis for b in basis[:-1]]).T
    centre, design = np.eye(dim * dim).ravel() / dim, (rows @ free).real
    best = centre + free @ np.linalg.lstsq(design, values - (rows @ centre).real)[0]
    slope = (true_choi([gate]).conj().ravel() @ free).real / dim**2
    linear = process.linear()
    assert linear.complete and "incomplete" not in kinds(linear)
    assert (process.inputs, process.shots) == (dim * dim + 8, 2 * dim * dim + 16)
    assert np.allclose(linear.choi.ravel(), best, atol=1e-7)
    noise = math.sqrt(slope @ np.linalg.solve(design.T @ design, slope))
    assert linear.fidelity(gate).budget["noise"] == pytest.approx(noise, rel=1e-5)


@pytest.mark.parametrize(
    ("dim", "samples", "loss"), [(2, 5, 0), (2, 5, 1), (3, 4, 0), (3, 12, 1), (5, 30, 0)]
)
def test_the_physical_estimate_is_that_of_cvxpy(dim, samples, loss):
    rng = np.random.default_rng(samples)
    gate = unitary_group.rvs(dim, random_state=rng)
    kraus = damped(gate, 0.05)[: 1 if loss else None]
    process, rows, values = mixed_shots(dim, kraus, rng, samples)
    found = process.physical(loss=loss)
    kept = np.einsum("iaja->ij", found.choi.reshape((dim,) * 4))
    assert found.converged and np.linalg.eigvalsh(found.choi)[0] > -1e-12
    assert np.linalg.eigvalsh(kept)[-1] < 1 + 1e-12 if loss else np.allclose(kept, np.eye(dim), atol=1e-12)
    if dim > 3:  # Too slow for cvxpy. Any multipliers for the trace and positivity bound the excess of χ².
        slope = (rows.conj().T @ ((rows @ found.choi.ravel()).real - values)).reshape(found.choi.shape)
        rest = slope - np.kron(np.einsum("iaja->ij", (slope @ found.choi).reshape((dim,) * 4)), np.eye(dim))
        rest, (heights, vectors) = (rest + rest.conj().T) / 2, np.linalg.eigh(found.choi)
        null = vectors[:, heights < 1e-10]
        heights, vectors = np.linalg.eigh(null.conj().T @ rest @ null)
        positive = null @ (vectors * heights.clip(0)) @ (null @ vectors).conj().T
        left = (rest - positive).ravel()
        excess = np.vdot(left, np.linalg.solve(rows.conj().T @ rows, left)) + 2 * np.vdot(
            positive, found.choi
        )
        assert abs(excess) < 0.01
        return
    choi = cp.Variable((dim * dim,) * 2, hermitian=True)
    trace = cp.partial_trace(choi, (dim, dim), 1)
    cost = cp.sum_squares(cp.real(rows @ cp.vec(choi, order="C")) - values) / 1e3
    limits = [choi >> 0, np.eye(dim) - trace >> 0 if loss else trace == np.eye(dim)]
    cp.Problem(cp.Minimize(cost), limits).solve(solver="SCS", eps=1e-9)
    assert np.allclose(found.choi, choi.value, atol=3e-5)


@pytest.mark.parametrize("dim", [2, 3, 8, 9])
@pytest.mark.parametrize("shift", [-1e3, 0, 1e3])
def test_the_nearest_positive_map_drops_the_negative_eigenvalues_of_the_choi_matrix(dim, shift):
    transfer, basis = np.random.default_rng(dim).normal(size=(dim * dim,) * 2), basis_matrices(dim)

    def choi():
        return np.einsum("mn,njk,mab->kajb", transfer, basis, basis, optimize=True).reshape(transfer.shape)

    transfer[-1, -1] += shift
    values, vectors = np.linalg.eigh(choi())
    assert positivity(dim)(transfer) == (values > 0).sum()
    assert np.allclose(choi(), (vectors * values.clip(0)) @ vectors.conj().T, atol=1e-10)


def test_loss_is_flagged_unless_it_is_allowed():
    rng = np.random.default_rng(0)
    kraus = [np.diag([1, 0.9, 0.8]) @ unitary_group.rvs(3, random_state=rng)]
    process = run(kraus, random_plan(3, rng), 0.002, rng)
    lossy = process.physical(loss=True)
    assert "misfit" in kinds(process.physical()) and not lossy.warnings
    assert lossy.survival == pytest.approx((1 + 0.81 + 0.64) / 3, abs=0.002)
    assert np.allclose(lossy.choi, true_choi(kraus), atol=0.01)
    blind = Plan(basis_matrices(3)[:-1])
    assert "incomplete" in kinds(run(kraus, blind, 0.002, rng).physical(loss=True))
    assert "misfit" in kinds(run([1.1 * np.eye(3)], random_plan(3, rng), 0.002, rng).physical(loss=True))


def test_a_transpose_is_linear_but_not_physical():
    rng, process = np.random.default_rng(0), ProcessEstimator(2)
    plan = random_plan(2, rng)
    for ket in standard_inputs(2):
        process.add(ket, measured(plan, ket.conj(), 0.01, rng))
    assert not process.linear().warnings
    assert "no physical process fits" in process.physical().warnings[0]


@pytest.mark.parametrize("given", [True, False])
def test_the_errors_of_fidelity_and_hamiltonian_are_standard(given):
    rng, (x, _, z) = np.random.default_rng(1), spin_matrices(1)
    plan = random_plan(3, rng, 40, observables={"Fx": x, "Fz": z, "both": x + z + np.eye(3), "Fz2": z @ z})
    gate = unitary_group.rvs(3, random_state=rng)
    actual = expm(-1j * (0.7 * x - 0.4 * z @ z)) @ gate
    kraus = [
        math.sqrt(0.8) * actual,
        math.sqrt(0.2) * np.diag(np.exp(2j * np.pi * np.arange(3) / 3)) @ actual,
    ]
    linears = [run(kraus, plan, 0.02, rng, given=given).linear() for _ in range(60)]
    errors = [linear.error(gate) for linear in linears]
    assert list(errors[0].terms) == ["Fx", "Fz", "Fz2"] and errors[0].unexplained < 1e-3
    assert_standard(scores([linear.fidelity(gate) for linear in linears], true_fidelity(kraus, gate)))
    assert_standard(scores([error.incoherent for error in errors], 0.2))
    few = standard_inputs(3, unitary=True)
    unitaries = [run([actual], plan, 0.02, rng, few, given).unitary() for _ in range(60)]
    for found in (errors, [unitary.error(gate) for unitary in unitaries]):
        for name, truth in (("Fx", 0.7), ("Fz", 0), ("Fz2", -0.4)):
            assert_standard(scores([error.terms[name] for error in found], truth))
    assert sum("misfit" in kinds(each) for each in linears + unitaries) <= 5


def test_the_picture_parts_coherent_from_incoherent_error():
    gate, z = unitary_group.rvs(2, random_state=0), np.diag([1, -1])
    linear = run(
        damped(expm(-0.1j * z) @ gate, 0.04), random_plan(2, np.random.default_rng(0)), 1e-6
    ).linear()
    hamiltonian, moved = linear.picture(gate)
    assert np.allclose(hamiltonian, 0.1 * z) and np.allclose(moved, [[0, 0.04], [0, -0.04]])
    assert linear.error(gate).coherent == pytest.approx(math.sin(0.1) ** 2)
    assert {name: round(term.value, 6) for name, term in linear.error(gate).terms.items()} == {
        "X": 0,
        "Y": 0,
        "Z": 0.1,
    }


def test_a_gate_that_fluctuates_has_scatter_in_its_budget():
    rng, z, figures = np.random.default_rng(0), np.diag([1, -1]), []
    plan = random_plan(2, rng)
    for _ in range(50):
        process = ProcessEstimator(2)
        for ket in np.tile(standard_inputs(2), (6, 1)):
            process.add(ket, measured(plan, expm(-0.2j * rng.normal() * z) @ ket, 0.003, rng))
        figures.append(process.linear().fidelity(np.eye(2)))
    assert all(figure.budget["scatter"] > 3 * figure.budget["noise"] for figure in figures)
    truth = (1 + math.exp(-2 * 0.2**2)) / 2
    assert (
        sum(low < truth < high for low, high in (figure.interval() for figure in figures)) >= 42
    )  # 47.5, less 3.5 errors


def test_a_varying_atom_number_leaves_the_estimates_unbiased():
    rng, figures = np.random.default_rng(0), []
    plan, kraus = random_plan(3, rng, 12, detector=Detector(gain_spread=0.05)), damped(np.eye(3), 0.1)
    for _ in range(40):
        process = ProcessEstimator(3)
        for state in [*standard_inputs(3), *(random_pure_state(3, rng) for _ in range(12))]:
            shot = Estimator(plan, 0.02)
            shot.update(simulate_record(plan, through(kraus, state), 0.02, seed=rng))
            process.add(state, shot)
        figures.append(process.linear().fidelity(np.eye(3)))
    assert_standard(scores(figures, truth := true_fidelity(kraus, np.eye(3))))
    assert process.physical().fidelity(np.eye(3)) == pytest.approx(truth, abs=0.02)
    restored = ProcessEstimator.from_arrays(process.to_arrays()).linear().fidelity(np.eye(3))
    assert restored == pytest.approx(figures[-1])


def test_tracked_shots_carry_the_doubt_of_their_settings():
    rng, (x, y, z) = np.random.default_rng(0), spin_matrices(0.5)
    times, gate = np.linspace(0, 1, 60)[:, None, None], unitary_group.rvs(2, random_state=0)

    def build(rate):
        return Plan(np.cos(rate * times) * x + np.sin(rate * times) * y + np.cos(31 * times) * z)

    kraus, figures = damped(gate, 0.1), {True: [], False: []}
    tracker = Tracker(Model(build, rate=(12.0, 0.2)), 0.01)
    for _ in range(15):
        processes = {tracked: ProcessEstimator(2) for tracked in figures}
        for ket in standard_inputs(2):
            values = simulate_record(build(rng.normal(12, 0.2)), through(kraus, ket), 0.01, seed=rng)
            (untracked := Estimator(build(12.0), 0.01)).update(values)
            processes[True].add(ket, tracker.fit(values))
            processes[False].add(ket, untracked)
        for tracked, process in processes.items():
            figures[tracked].append(process.linear().fidelity(gate))
    assert_standard(scores(figures[True], truth := true_fidelity(kraus, gate)))
    assert "misfit" in kinds(processes[False].linear())
    assert processes[True].physical().fidelity(gate) == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize("gain_spread", [0, 0.002])
@pytest.mark.parametrize(("repeats", "faint"), [(1, 1), (2, 1), (2, 0)])
def test_fitting_the_settings_does_not_bias_the_fidelity(monkeypatch, repeats, faint, gain_spread):
    """A few noises whose first three moments are exact, in all that is fitted, give the second order."""
    monkeypatch.setattr(pooling, "_PROBED", 1e-6)  # every axis in every shot
    monkeypatch.setattr("streamqt.process.averaging._FAINT", faint)
    (x, y, z), times = spin_matrices(0.5), np.linspace(0, 1, 60)[:, None, None]

    def build(rate):
        operators = np.cos(rate * times) * x + np.sin(rate * times) * y + np.cos(31 * times) * z
        return Plan(operators, detector=Detector(gain_spread=gain_spread))

    model, plan, off = Model(build, rate=(12.0, 1.0)), build(12), []
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3)
    for signs in np.vstack([hadamard(4 * repeats), -hadamard(4 * repeats)]):
        process = ProcessEstimator(2)
        for rho in np.eye(2) / 2 + np.tensordot(corners, [x, y, z], 1):
            slope = build(12.001).signal(rho) - build(11.999).signal(rho)
            axes = np.linalg.qr(np.column_stack([plan.coordinates[:, :3], slope]))[0]
            for noise in 0.02 * signs.reshape(repeats, 4) @ axes.T:
                process.add(rho, Tracker(model, 0.02).track(plan.signal(rho) + noise).evidence)
        stored = process.to_arrays()
        for arrays in (stored, {name: array * (not name.endswith("bias")) for name, array in stored.items()}):
            off.append(ProcessEstimator.from_arrays(arrays).linear().fidelity(np.eye(2)).value - 1)
    corrected, plain = np.reshape(off, (-1, 2)).mean(axis=0)
    assert abs(corrected) < 0.05 * abs(plain), (corrected, plain)


def test_tracked_repeats_are_the_plain_mean_of_their_estimates():
    rng, shots, truth = np.random.default_rng(0), [], 0.9 * random_mixed_state(3, seed=0)
    for sigma, noise in ((0.01, 1), (0.02, 1), (0.01, 1), (0.01, 0), (0.02, 0)):
        (own := Estimator(plan := random_plan(3, rng, 40), sigma)).update(
            plan.coordinates @ to_coordinates(truth) + noise * sigma * rng.normal(size=40)
        )
        shot = own.evidence()
        second, shared = SecondOrder(None, rng.normal(size=9), 0.1), Shared(("x",), rng.normal(size=(1, 9)))
        shots.append(shot._replace(second_order=second, shared=shared))
    alone, shares = [Output.of(shot) for shot in shots[:3]], np.array([4, 1, 4]) / 9
    mean = Output.of(averaged(averaged(*shots[:2]), shots[2]))
    for field in ("state", "bias", "shifts"):
        assert np.allclose(getattr(mean, field), np.tensordot(shares, [getattr(o, field) for o in alone], 1))
    covariances = [np.linalg.inv(e.weight * e.gram.matrix[:-1, :-1]) for e in (mean.evidence, *shots[:3])]
    assert np.allclose(covariances[0], np.tensordot(shares**2, covariances[1:], 1), atol=1e-14)
    assert mean.evidence.linear().residual == pytest.approx(sum(e.linear().residual for e in shots[:3]))
    # With the trace free, as for a gate that loses atoms, noiseless shots give the truth and no residual.
    exact = averaged(*shots[3:])
    change = np.linalg.solve(exact.weight * exact.gram.matrix, exact.b)
    assert np.allclose(change, to_coordinates(truth - np.eye(3) / 3))
    assert exact.square_sum == pytest.approx(change @ exact.b)
    short = measured(random_plan(3, rng, 8), truth / 0.9, 0.01).evidence()._replace(second_order=second)
    bright = [shot._replace(second_order=second._replace(excess=1e-3)) for shot in shots[:2]]
    assert (
        better_averaged(*shots[:2]) and not better_averaged(shots[0], short) and not better_averaged(*bright)
    )


@pytest.mark.long
def test_the_unitary_from_faint_tracked_shots_is_no_misfit():
    model, rng, process = RfMicrowave(seed=1), np.random.default_rng(0), ProcessEstimator(16)
    gate, plan, tracker = unitary_group.rvs(16, random_state=rng), model.plan(), Tracker(model, 0.028)
    for _ in range(4):
        for ket in standard_inputs(16, unitary=True):
            process.add(ket, tracker.fit(simulate_record(plan, gate @ ket, 0.028, seed=rng)))
        assert "misfit" not in kinds(process.unitary())
    assert process.unitary().fidelity(gate) > 0.999


def test_an_error_of_calibration_does_not_average_away_but_a_reference_cancels_it():
    plan, process = Plan(basis_matrices(2)[:-1]), ProcessEstimator(2)

    def doubted(ket):
        """With a gain that is known to 1 %."""
        evidence = measured(plan, ket, 0.001).evidence()
        return evidence._replace(shared=Shared(("gain",), 0.01 * evidence.b[None]))

    for ket in np.tile(standard_inputs(2), (5, 1)):
        process.add(ket, doubted(ket))
    assert process.linear().fidelity(np.eye(2)).budget["calibration"] == pytest.approx(0.0075)
    for ket in standard_inputs(2):
        process.add_reference(ket, doubted(ket))
    assert process.linear().fidelity(np.eye(2)).budget["calibration"] < 1e-9


def test_what_a_model_lacks_does_not_average_away_over_inputs():
    rng = np.random.default_rng(0)
    plan, figures = Plan(basis_matrices(2)[:-1]), []
    for count in (40, 160):
        process = ProcessEstimator(2)
        for state in (random_pure_state(2, rng) for _ in range(count)):
            process.add(state, measured(plan, state, 0.001).evidence().with_floor(0.01))
        figures.append(process.linear().fidelity(np.eye(2)).budget["calibration"])
    # Each of the 3 samples is off by 1 % of their rms, 1/√6, through a random linear map of the state.
    # A further 0.15 % scales all three Bloch components alike.
    expected = math.hypot(0.01 / math.sqrt(6) * math.sqrt(3) / 4, 0.0015 * 3 / 4)
    assert figures == pytest.approx([expected] * 2, rel=1e-6)


def test_declared_preparation_errors_are_in_the_budget_and_excused():
    rng, gate = np.random.default_rng(0), unitary_group.rvs(3, random_state=0)
    plan, found = random_plan(3, rng), {}
    for declared in (0, 0.02):
        process = found[declared] = ProcessEstimator(3, preparation_error=declared)
        for ket in standard_inputs(3):
            rho = 0.97 * density_matrix(ket) + 0.01 * np.eye(3)
            process.add(ket, measured(plan, through([gate], rho), 0.001, rng))
    figure = found[0.02].linear().fidelity(gate)
    assert figure.budget["calibration"] == pytest.approx(1 - figure.value, rel=0.05)
    assert "misfit" in kinds(found[0].unitary()) and not found[0.02].unitary().warnings


def test_references_take_out_each_input_s_own_error():
    rng, gate, figures, flags = np.random.default_rng(0), unitary_group.rvs(2, random_state=0), [], 0
    plan, kraus, inputs = (
        random_plan(2, rng),
        damped(gate, 0.1),
        [random_pure_state(2, rng) for _ in range(40)],
    )
    actual = [0.9 * rho + 0.1 * random_pure_state(2, rng) for rho in inputs]
    for _ in range(40):
        process = ProcessEstimator(2)
        for stated, rho in zip(inputs, actual, strict=True):
            process.add_reference(stated, measured(plan, rho, 0.15, rng))
            process.add(stated, measured(plan, through(kraus, rho), 0.05, rng))
        figures.append(process.linear().fidelity(gate))
        flags += "misfit" in kinds(process.linear())
    assert_standard(scores(figures, true_fidelity(kraus, gate)))
    assert flags <= 3 and process.shots == 40
    process.add([1, 0], measured(plan, through(kraus, [1, 0]), 0.05, rng))
    assert "1 of 41 inputs have no complete reference" in process.linear().warnings[-1]


def test_sigma_comes_from_spare_inputs_where_no_shot_has_a_spare_sample():
    rng, plan = np.random.default_rng(0), Plan(basis_matrices(2)[:-1])
    inputs = [random_pure_state(2, rng) for _ in range(200)]
    given, estimated = (run([np.eye(2)], plan, 0.01, rng, inputs, flag).linear() for flag in (True, False))
    noises = [each.fidelity(np.eye(2)).budget["noise"] for each in (given, estimated)]
    assert noises[0] == pytest.approx(noises[1], rel=0.1)
    assert (
        run([np.eye(2)], plan, 0.01, rng, inputs[:4], False).linear().fidelity(np.eye(2)).stderr == math.inf
    )


@pytest.mark.parametrize("plans", [1, 2])
@pytest.mark.parametrize(("inputs", "samples"), [(8, 20), (12, 3)])
def test_what_is_not_measured_has_no_error_bar(plans, inputs, samples):
    rng, process = np.random.default_rng(0), ProcessEstimator(3)
    choices = [random_plan(3, rng, samples) for _ in range(plans)]
    for index, ket in enumerate(standard_inputs(3)[:inputs]):
        process.add(ket, measured(choices[index % plans], ket, 0.01, rng))
    linear = process.linear()
    assert linear.fidelity(np.eye(3)).stderr == math.inf
    assert linear.error(np.eye(3), {"Fz": spin_matrices(1)[2]}).terms["Fz"].stderr == math.inf
    assert kinds(linear) == kinds(process.physical()) == linear.running_warnings == ["incomplete"]


def test_a_large_process_does_without_a_record_that_was_cut_short():
    rng, kets = np.random.default_rng(0), standard_inputs(11)
    plan = random_plan(11, rng)
    (short := Estimator(plan, 0.01)).update(plan.signal(kets[0])[:50])
    process = run([np.eye(11)], plan, 0.01, rng, kets[1:])
    before = process.linear().fidelity(np.eye(11))
    process.add(kets[0], short)
    assert process.linear().fidelity(np.eye(11))[:2] == pytest.approx(before[:2], rel=1e-9)
    assert "misfit" not in kinds(process.linear()) and "incomplete" not in kinds(process.linear())


def test_noiseless_records_with_no_sigma_raise_no_alarm():
    rng, gate = np.random.default_rng(0), unitary_group.rvs(3, random_state=0)
    process = run([gate], random_plan(3, rng), 0.0, given=False)
    for estimate in (process.linear(), process.physical(), process.unitary()):
        assert np.allclose(estimate.choi, true_choi([gate]), atol=1e-6) and not estimate.warnings


def test_basis_states_alone_do_not_determine_a_unitary():
    rng = np.random.default_rng(0)
    unitary = run([np.eye(4)], random_plan(4, rng), 0.01, rng, np.eye(4)).unitary()
    assert kinds(unitary) == ["incomplete"] and unitary.error(np.eye(4)).terms["ZI"].stderr == math.inf


def test_swapped_labels_are_flagged_and_widen_the_error():
    rng, process, kets = np.random.default_rng(0), ProcessEstimator(3), standard_inputs(3)
    plan = random_plan(3, rng)
    for stated, ket in zip(kets, kets[[3, 1, 2, 0, *range(4, 12)]], strict=True):
        process.add(stated, measured(plan, ket, 0.01, rng))
    figure = process.linear().fidelity(np.eye(3))
    assert "not those of one process" in process.linear().warnings[0]
    assert figure.budget["scatter"] > 10 * figure.budget["noise"]


def test_a_caesium_unitary_from_sixteen_shots(rf_plan):
    rng, gate = np.random.default_rng(0), unitary_group.rvs(16, random_state=0)
    sigma, inputs = noise_sigma(rf_plan, gate[:, 0], 100), standard_inputs(16, unitary=True)
    found = run([gate], rf_plan, sigma, rng, inputs).unitary()
    assert abs(np.vdot(gate, found.matrix) / 16) ** 2 == pytest.approx(found.fidelity(gate), abs=1e-12)
    assert found.fidelity(gate) > 0.9999 and not found.warnings
    assert (
        "not those of a unitary" in run(damped(gate, 0.01), rf_plan, sigma, rng, inputs).unitary().warnings[0]
    )


def test_a_depolarisation_too_faint_for_chi_squared_is_still_flagged():
    rng, process = np.random.default_rng(0), ProcessEstimator(8)
    plan = random_plan(8, rng)
    for ket in standard_inputs(8):
        process.add(ket, measured(plan, 0.9988 * density_matrix(ket) + 0.0012 * np.eye(8) / 8, 0.01, rng))
    assert "depolarised by 0.001" in process.unitary().warnings[0]


def test_measured_transmon_runs(shared):
    data = np.load(shared / "real" / "transmon-process.npz")
    plan, ket = Plan(data["operators"]), np.eye(4).ravel()

    def linear(index, stated):
        process = ProcessEstimator(4)
        for state, values, errors in zip(
            data["inputs"], data["values"][index], data["stderr"][index], strict=True
        ):
            shot = Estimator(plan)
            shot.update(values, sigma=errors if stated else None)
            process.add(state, shot)
        return process.linear()

    for index, theirs in enumerate(data["authors_linear"][:9]):
        authors = (ket @ theirs @ ket / theirs.trace()).real / 4
        assert linear(index, False).fidelity(np.eye(4)).value == pytest.approx(authors, abs=0.002)
    assert any("not those of one process" in text for text in linear(9, True).warnings)


def test_a_snapshot_stays_as_it_was_and_arrays_restore_it():
    rng = np.random.default_rng(0)
    plan = random_plan(3, rng)
    process = run(damped(np.eye(3), 0.1), plan, 0.01, rng, np.tile(standard_inputs(3), (2, 1)))
    snapshot, arrays, size = process.snapshot(), process.to_arrays(), process.nbytes
    before, restored = process.linear().fidelity(np.eye(3)), ProcessEstimator.from_arrays(arrays)
    shots = reconstruct(
        plan, [simulate_record(plan, [1, 0, 0], 0.01, seed=rng) for _ in range(3)], sigma=0.01
    )
    for each in (process, restored):
        each.add(np.array([1j, 0, 0], np.complex64), shots)
    assert (process.inputs, process.shots, snapshot.shots, process.nbytes) == (12, 27, 24, size)
    assert snapshot.snapshot().linear().fidelity(np.eye(3)) == before
    assert restored.linear().fidelity(np.eye(3)) == pytest.approx(process.linear().fidelity(np.eye(3)))
    assert sum(name.startswith("gram") for name in arrays) == 1
    with pytest.raises(InputError, match="damaged"):
        ProcessEstimator.from_arrays(arrays | {"inputs": arrays["inputs"][:3]})
    (stop := threading.Event()).set()
    for solve in (snapshot.physical, snapshot.unitary):
        with cancellable(stop), pytest.raises(Cancelled):
            solve()


def test_bad_input_is_refused_and_changes_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    plan = random_plan(2, rng)
    process, shot = run([np.eye(2)], plan, 0.01, rng), measured(plan, [1, 0], 0.01, rng)
    monkeypatch.setattr(estimator, "MAX_INPUTS", 6)
    for call, message in (
        (lambda: ProcessEstimator(17), "between 2 and 16"),
        (lambda: standard_inputs(10**9), "between 2 and 16"),
        (lambda: ProcessEstimator(2, preparation_error=2), "a share"),
        (lambda: ProcessEstimator(2).linear(), "no shots"),
        (lambda: process.add([1, 0, 0], shot), "the input.*dimension 3"),
        (lambda: process.add([1, 1], shot), "not normalised"),
        (lambda: process.add([1, 0], np.eye(2)), "expected results"),
        (lambda: process.add([1, 0], [shot, None]), "expected results"),
        (lambda: process.add([1, 0], measured(random_plan(3, rng), [1, 0, 0], 0.01)), "dimension 3"),
        (lambda: process.add([1, 0], measured(plan, [1, 0], 0.01, rng, given=False)), "sigma"),
        (lambda: process.add([0.6, 0.8], shot), "at most 6 different inputs"),
        (lambda: process.linear().fidelity(np.ones((2, 2))), "not unitary"),
        (lambda: process.physical().fidelity(np.eye(3)), "must have shape"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setattr(estimator, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="fill the limit"):
        process.add_reference([1, 0], shot)
    assert process.shots == 6 and not process.linear().warnings
    process.add([1, 0], Estimator(plan, 0.01))
    assert kinds(process.linear()) == ["missing"]
