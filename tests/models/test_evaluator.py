"""Every kind of model behind the one evaluator, against its own plans, closed forms and QuTiP."""

import functools

import numpy as np
import pytest

from streamqt import Detector, InputError, Model, Plan
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.basis import to_coordinates
from streamqt.dynamics import plan_from_master_equation
from streamqt.models.joined import Joined
from streamqt.models.stepped import Stepped
from streamqt.states import random_mixed_state, spin_matrices
from tests.atoms.unaveraged import distance

X, Y, Z = spin_matrices(1.5)
PHASES = np.random.default_rng(0).uniform(-np.pi, np.pi, 12)
HELD = 2 * np.pi * np.array([np.cos(p) * X + np.sin(p) * Y for p in PHASES])
RHO, TIMES = random_mixed_state(4, 0, 2), np.arange(400) / 400
UP = np.diag([1.0, 0.0])


def flop(hz=10.2, decay=2.0, gain=1.0, phase=0.0):
    _, y, z = 2 * np.array(spin_matrices(0.5))
    turn = (2 * np.pi * hz * TIMES + phase)[:, None, None]
    return Plan(gain * np.exp(-decay * TIMES)[:, None, None] * (np.cos(turn) * z + np.sin(turn) * y), 400)


TURN, FADE = 2 * np.pi * 10.2 * TIMES, np.exp(-2 * TIMES)
SLOPES = {
    "hz": -2 * np.pi * TIMES * FADE * np.sin(TURN),
    "decay": -TIMES * FADE * np.cos(TURN),
    "gain": FADE * np.cos(TURN),
    "phase": -FADE * np.sin(TURN),
}


@pytest.mark.parametrize("unit", [1e-15, 1e-4, 1, 1e12])
@pytest.mark.parametrize(("name", "start"), [("hz", 10.2), ("phase", 0), ("phase", 1.2e-16), ("gain", 0)])
def test_a_slope_depends_on_neither_the_unit_nor_the_start(name, start, unit):
    model = Model(lambda x: flop(**{name: x * unit}), x=(start / unit, 0))
    assert distance(model.evaluator().slopes({}, UP, ["x"])[:, 0] / unit, SLOPES[name]) < 0.003


@pytest.mark.parametrize("digits", [3, 4, 6])
@pytest.mark.parametrize("drift", [0, 0.3])
def test_a_rounded_setting_has_a_slope(digits, drift):
    model = Model(lambda hz: flop(round(hz, digits)), hz=(10.03337, drift))
    assert distance(model.evaluator().slopes({"hz": 10.2}, UP, ["hz"])[:, 0], SLOPES["hz"]) < 0.06


def test_a_setting_that_does_nothing_at_first_is_tried_again():
    evaluator = Model(flop, gain=(0, 0), hz=(10.2, 0)).evaluator()
    assert not evaluator.slopes({}, UP, ["hz"]).any()
    assert distance(evaluator.slopes({"gain": 1}, UP, ["hz"])[:, 0], SLOPES["hz"]) < 0.003


def test_no_trial_passes_a_limit():
    tried = []
    model = Model(lambda decay: tried.append(decay) or flop(decay=decay), decay=(2, 0.5, 0, 2))
    assert distance(model.evaluator().slopes({}, UP, ["decay"])[:, 0], SLOPES["decay"]) < 0.003
    assert max(tried) <= 2
    with pytest.raises(InputError, match="outside its limits, 0 to 2"):
        model.changed(decay=2.5)
    with pytest.raises(InputError, match="low and then high"):
        Model(flop, hz=(1, 1, 2, 0))


@pytest.mark.parametrize("rms", [0.02, 0.4])
def test_a_spread_of_a_functions_setting_dephases_as_a_gaussian(rms):
    model, square = Model(flop, hz=(10.2, 0.1)), (2 * np.pi * TIMES) ** 2
    dephased = FADE * np.cos(TURN) * np.exp(-square * rms**2 / 2)
    assert distance(model.plan(**{"hz.variance": rms**2}).signal(UP), dephased) < 1e-3
    slope = model.evaluator().slopes({"hz.variance": rms**2}, UP, ["hz.variance"])[:, 0]
    assert distance(slope, -square / 2 * dephased) < 0.02


def nucleus(form, rate=300.0, **more):
    drive = {
        "held": HELD,
        "function": lambda t: HELD[min(int(t / 25e-6), 11)],
        "list": [[2 * np.pi * X, lambda t, args: np.cos(args["chirp"] * t**2)]],
    }[form]
    terms = {"field_hz": (2 * np.pi * Z, 0, 30), "rabi_hz": (drive, 1e4, 50, 0, None)}
    options = {"duration_s": 3e-4, "sample_rate_hz": 5e5, "hold_s": 25e-6, "args": {"chirp": 2e8}}
    return Model.from_master_equation(
        2 * np.pi * 5e3 * Z @ Z, [np.sqrt(rate) * Z], X, terms=terms, **options | more
    )


def two_waveforms():
    first, second = (RfMicrowave(atom="Rb87", duration_s=2e-4, seed=seed) for seed in (1, 2))

    def build(field_khz, rf, gain, time_origin_s):
        settings = {
            "bias_offset_hz": 1e3 * field_khz,
            "rf_x_hz": 15e3 * rf**2,
            "time_origin_s": time_origin_s,
        }
        return Plan.join([first.plan(**settings), second.plan(**settings).with_detector(Detector(gain=gain))])

    return Model(build, field_khz=(0, 0.05), rf=(1, 0.003), gain=(2, 0.1), time_origin_s=(3e-7, 1e-7))


MODELS = {
    "held": lambda: nucleus("held"),
    "function": lambda: nucleus("function", duration_s=6e-5),
    "list": lambda: nucleus("list", duration_s=6e-5),
    "spreads": lambda: nucleus("held", spreads=[2 * np.pi * 150 * Z]),
    "overdamped": lambda: nucleus("held", rate=4e4),
    "joined": two_waveforms,
}


@pytest.mark.parametrize("name", MODELS)
def test_quick_evaluators_agree_with_new_plans(name):
    model = MODELS[name]()
    evaluator, rho = model.evaluator(), random_mixed_state(8, 0, 2) if name == "joined" else RHO
    assert isinstance(evaluator, Joined if name == "joined" else Stepped)
    values = {key: model.settings[key] + 2 * drift for key, drift in model.drifts.items()}
    true = model.plan(**values)
    assert distance(evaluator.signals(values, rho[None])[0], true.signal(rho)) < 2e-4
    assert distance(evaluator.rows(values) @ to_coordinates(rho), true.signal(rho)) < 0.01
    for (key, drift), slope in zip(
        model.drifts.items(), evaluator.slopes(values, rho, list(values)).T, strict=True
    ):
        moved = model.plan(**values | {key: values[key] + drift / 100})
        assert distance(slope, (moved.readout(rho) - true.readout(rho)) / (drift / 100)) < 0.08, key


def test_a_function_that_alters_or_caches_its_plans_is_not_traced():
    experiment = LightShift(atom="Rb87", duration_s=1e-4)
    cached = functools.cache(lambda x: experiment.plan(larmor_x_hz=x))
    builds = [
        lambda x: Plan.from_coordinates(2 * experiment.plan(larmor_x_hz=x).coordinates),
        lambda x: Plan(experiment.plan(larmor_x_hz=x).operators @ np.eye(3)),
        lambda x: experiment.plan(knot_interval_s=x * 1e-8),
        lambda x: cached(x),
    ]
    for build in builds:
        model = Model(build, x=(17e3, 100))
        assert model.evaluator().exact
        assert np.array_equal(model.evaluator().rows({}), build(17e3).coordinates)
        assert model.plan().dim == 3


def test_the_last_digits_of_a_precise_signal_are_the_plans():
    model, rho = RfMicrowave(atom="Rb87", duration_s=1e-3), random_mixed_state(8, 0, 1)
    evaluator, values = model.evaluator(), {"bias_offset_hz": 50, "rf_x_hz": 15050, "time_origin_s": 1e-7}
    evaluator.precise = True
    assert distance(evaluator.signals(values, rho[None])[0], model.changed(**values).signal(rho)) < 3e-6


def test_slow_terms_of_a_users_system_are_legendre_polynomials():
    model = nucleus("held").changed(**{"field_hz.t2": 400, "rabi_hz.t1": -200, "gain.t1": -0.02})

    def hamiltonian(t):
        x = 2 * t / 3e-4 - 1
        return 2 * np.pi * (5e3 * Z @ Z + 200 * (3 * x**2 - 1) * Z) + (1e4 - 200 * x) * HELD[int(t / 25e-6)]

    true = plan_from_master_equation(
        hamiltonian, [np.sqrt(300) * Z], X, duration_s=3e-4, sample_rate_hz=5e5, max_step_s=1e-6
    )
    droop = 1 - 0.02 * (2 * true.times_s / 3e-4 - 1)
    assert distance(nucleus("held").plan().signal(RHO), true.signal(RHO) * droop) > 0.03
    assert distance(model.plan().signal(RHO), true.signal(RHO) * droop) < 5e-4


def test_an_ensemble_takes_the_terms_too():
    members = [(1, -100.0), (2, 50.0)]
    options = {"duration_s": 1e-4, "ensemble": members}
    model = Model.from_master_equation(lambda x: x * Z, [], X, terms={"w": (Y, 3e4, 1)}, **options)
    true = plan_from_master_equation(lambda x: x * Z + 2e4 * Y, [], X, **options)
    assert distance(model.evaluator().rows({"w": 2e4}), true.coordinates) < 1e-9


def test_states_at_any_times_agree_with_qutip():
    qutip = pytest.importorskip("qutip")
    times = np.array([0, 0.3e-6, 77.7e-6, 299e-6, 3e-4])
    drive = [qutip.Qobj(2 * np.pi * 1e4 * X), lambda t: np.cos(2e8 * t**2)]
    hamiltonian, jump = [qutip.Qobj(2 * np.pi * 5e3 * Z @ Z), drive], qutip.Qobj(np.sqrt(300) * Z)
    true = qutip.mesolve(hamiltonian, qutip.Qobj(RHO), times, [jump], options={"rtol": 1e-9, "atol": 1e-11})
    assert (
        distance(
            nucleus("list", max_step_s=1e-6).evolve(RHO, times[::-1])[::-1],
            [each.full() for each in true.states],
        )
        < 1e-4
    )
    with pytest.raises(InputError, match="within the record"):
        nucleus("held").evolve(RHO, [4e-4])
    with pytest.raises(InputError, match="does not know how"):
        Model(flop, hz=(10, 1)).evolve(UP, [0.1])


@pytest.mark.parametrize("protocol", [RfMicrowave, LightShift])
def test_an_experiments_states_give_its_signal(protocol):
    learnt = {"quadratic_zeeman_hz": 50, "scattering_rate_hz.spread": 5}
    model = protocol(atom="Rb87", duration_s=1e-4, intensity_spread=0.05, learnt=learnt)
    rho, later = random_mixed_state(model.dim, 0, 2), model.changed(time_origin_s=0.37e-6)
    seen = np.einsum("ab,iba->i", model.observable(), model.evolve(rho, later.times_s)).real
    assert distance(seen, later.signal(rho)) < 1e-4


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"terms": {"a": (Z, 1)}}, "operator, value, rms drift"),
        ({"terms": {"a": (X @ Y, 1, 1)}}, "operator of a is not Hermitian"),
        ({"terms": {"a.b": (Z, 1, 1)}}, "no dot"),
        ({"terms": {"a": (HELD, 1, 1)}}, "needs hold_s"),
        ({"duraton_s": 1}, "keywords"),
    ],
)
def test_bad_terms_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        Model.from_master_equation(Z, [], X, **{"duration_s": 1e-5} | changes)
