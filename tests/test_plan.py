import io
import json
import pickle
import threading
from pathlib import Path

import numpy as np
import pytest

from streamqt import Detector, InputError, Plan
from streamqt.plan import Evolution, check_plan_size

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
RELEASED = Path(__file__).parent / "data" / "plan_v1.npz"


def full_plan():
    return Plan(
        PAULI + 0.5 * np.eye(2),
        2e5,
        time_origin_s=-5e-6,
        labels=["|↑⟩", "|↓⟩"],
        detector=Detector(gain=2, offset=0.1, bandpass_hz=(1e3, 2e4), clip=(-5, 5), baseline_order=0),
        experiment={"protocol": "example", "phi": [0.1, 0.2]},
        observables={"Z": PAULI[2]},
        evolution=Evolution(np.array([2]), np.diag([1.0, -1, -1, 1])[None]),
    )


def test_signal_and_readout_in_closed_form():
    ket = np.array([1, 1j]) / np.sqrt(2)
    np.testing.assert_allclose(full_plan().signal(ket), [0.5, 1.5, 0.5])
    np.testing.assert_allclose(full_plan().readout(ket), [0.1, 3.1, 1.1])


def test_a_joined_plan_keeps_the_snapshots_of_each_part():
    part = full_plan()
    joined = Plan.join([part, Plan(PAULI, labels=part.labels), part])
    for sample in range(3):
        moved, at = part.heisenberg(PAULI[2], sample)
        for start in (0, 6):
            if sample >= part.first_sample:
                np.testing.assert_allclose(joined.heisenberg(PAULI[2], start + sample)[0], moved)
                assert joined.heisenberg(PAULI[2], start + sample)[1] == start + at
    still, at = joined.heisenberg(PAULI[2], 5)
    assert at == 3 and np.allclose(still, PAULI[2])


def test_what_a_plan_has_derived_is_made_once_and_is_not_copied():
    plan = full_plan()
    lock = plan.derived("key", threading.Lock)
    assert plan.derived("key", threading.Lock) is lock
    assert pickle.loads(pickle.dumps(plan)).derived("key", list) == []


def test_heisenberg_uses_the_latest_snapshot():
    for sample, sign in ((1, 1), (2, -1)):
        moved, at = full_plan().heisenberg(PAULI[2], sample)
        np.testing.assert_allclose(moved, sign * PAULI[2], atol=1e-15)
        assert at == sample


def test_saved_and_released_plans_open_whole(tmp_path):
    plan = full_plan()
    plan.save(tmp_path / "plan")
    assert [path.name for path in tmp_path.iterdir()] == ["plan"]
    for loaded in (Plan.load(tmp_path / "plan"), Plan.load(RELEASED)):
        np.testing.assert_allclose(loaded.operators, PAULI + 0.5 * np.eye(2), atol=1e-15)
        np.testing.assert_array_equal(loaded.evolution.maps, plan.evolution.maps)
        np.testing.assert_array_equal(loaded.observables["Z"], PAULI[2])
        for name in ("sample_rate_hz", "time_origin_s", "labels", "detector", "experiment", "first_sample"):
            assert getattr(loaded, name) == getattr(plan, name)
    assert (
        Plan.load(tmp_path / "plan").fingerprint
        == plan.fingerprint
        != plan.with_detector(Detector()).fingerprint
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "version 3.*upgrade"),
        ({"format": "streamqt-result"}, "not a streamqt plan"),
        ({"coordinates": np.array([{}])}, "not a readable"),
        ({"coordinates": np.full((3, 4), np.nan)}, "damaged.*finite"),
        ({"header": "{}"}, "lacks"),
    ],
)
def test_other_and_damaged_files_are_refused(change, cause):
    file = io.BytesIO()
    with np.load(RELEASED) as released:
        np.savez(file, **{**released, **change})
    with pytest.raises(InputError, match=cause):
        Plan.load(file)


def test_every_truncation_is_refused():
    data = RELEASED.read_bytes()
    for length in range(0, len(data), 97):
        with pytest.raises(InputError):
            Plan.load(io.BytesIO(data[:length]))


@pytest.mark.parametrize(
    ("operators", "options", "cause"),
    [
        (PAULI[0], {}, "shape"),
        (PAULI[:0], {}, "at least one"),
        (PAULI * 1j, {}, r"operators\[0\] is not Hermitian"),
        (np.ones((1, 1, 1)), {}, "dimension"),
        (PAULI, {"sample_rate_hz": -1}, "sample_rate_hz"),
        (PAULI, {"time_origin_s": -1}, "before the controls"),
        (PAULI, {"labels": ["a"]}, "labels"),
    ],
)
def test_impossible_plans_are_refused(operators, options, cause):
    with pytest.raises(InputError, match=cause):
        Plan(operators, **options)


def test_an_oversized_plan_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="limit"):
        check_plan_size(10**7, 16)
    with pytest.raises(InputError, match="limit"):
        Plan(np.broadcast_to(np.eye(16), (10**7, 16, 16)))


def joined_plan():
    lowering = np.array([[0, 1], [0, 0]])
    detector = Detector(offset=0.5, interference_hz=[50], gain_spread=0.05, noise_ar=[0.8])
    quadratures = Plan([lowering, 1j * lowering], 1e3, iq=True, nuisance=[1, 1j], detector=detector)
    return Plan.join([full_plan(), quadratures])


def test_a_joined_record_is_its_parts_end_to_end():
    plan, rho = joined_plan(), np.array([[0.5, 0.1 - 0.2j], [0.1 + 0.2j, 0.5]])
    np.testing.assert_allclose(plan.readout(rho), [0.1, 1.9, 1.1, 0.6 + 0.2j, 0.3 + 0.1j], atol=1e-15)
    np.testing.assert_allclose(np.einsum("nij,ji->n", plan.operators, rho), plan.signal(rho), atol=1e-15)
    np.testing.assert_allclose(plan.times_s, [-5e-6, 0, 5e-6, 0, 1e-3], atol=1e-18)
    assert plan.active.tolist() == [False, True, True, True, True]
    assert len(Plan.join([plan, plan]).parts) == 4
    assert "5 in 2 parts" in repr(plan)


def test_a_plan_of_version_2_opens_whole(tmp_path):
    plan = joined_plan()
    plan.save(tmp_path / "plan.npz")
    for loaded in (Plan.load(tmp_path / "plan.npz"), Plan.load(RELEASED.with_name("plan_v2.npz"))):
        for part, saved in zip(loaded.parts, plan.parts, strict=True):
            np.testing.assert_allclose(part.operators, saved.operators, atol=1e-15)
            np.testing.assert_array_equal(part.nuisance, saved.nuisance)
            for name in ("iq", "sample_rate_hz", "time_origin_s", "labels", "detector", "experiment"):
                assert getattr(part, name) == getattr(saved, name)
    assert Plan.load(tmp_path / "plan.npz").fingerprint == plan.fingerprint


def test_each_new_field_changes_the_fingerprint_and_the_version_and_old_plans_keep_both():
    plans = [
        Plan(PAULI),
        Plan(PAULI, iq=True),
        Plan(PAULI, nuisance=[1, 2, 3]),
        Plan(PAULI, nuisance=[1, 2, 4]),
        Plan.join([Plan(PAULI[:1]), Plan(PAULI[1:])]),
        Plan.join([Plan(PAULI[:2]), Plan(PAULI[2:])]),
        Plan(PAULI, detector=Detector(interference_hz=50)),
        Plan(PAULI, detector=Detector(gain_spread=0.1)),
        Plan(PAULI, detector=Detector(noise_ar=0.5)),
    ]
    versions = []
    for plan in plans:
        plan.save(file := io.BytesIO())
        versions.append(int(np.load(io.BytesIO(file.getvalue()))["format_version"]))
    assert versions == [1] + [2] * 8
    assert len({plan.fingerprint for plan in plans}) == 9
    assert Plan.load(RELEASED).fingerprint == "06c24aa566c302b6"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Plan.join([]), "one or more plans"),
        (lambda: Plan.join(Plan(PAULI)), "list of one or more plans, got Plan"),
        (lambda: Plan.join([Plan(PAULI), Plan([np.eye(3)])]), r"dimensions \[2, 3\]"),
        (lambda: Plan.join([full_plan(), Plan(PAULI, labels=["a", "b"])]), "different labels"),
        (lambda: Plan(PAULI, nuisance=np.ones((2, 3))), r"shape \(3, k\)"),
        (lambda: Plan(PAULI, nuisance=[1, 1j, 0]), "real unless iq"),
        (lambda: Plan(PAULI, nuisance=[1, np.nan, 0]), "finite"),
        (lambda: Plan(PAULI, iq="yes"), "True or False"),
        (lambda: Detector(noise_ar=[1.0]), "never settles"),
        (lambda: Detector(gain_spread=5), "0.05 for 5 %"),
        (lambda: Detector(interference_hz=[0]), "baseline_order"),
    ],
)
def test_impossible_parts_nuisances_and_noise_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_stack_of_operators_is_told_how_to_become_a_plan(tmp_path):
    np.savez(tmp_path / "stack.npz", operators=PAULI)
    with pytest.raises(InputError, match=r"holds operators.*streamqt plan FILE --rate"):
        Plan.load(tmp_path / "stack.npz")


@pytest.mark.parametrize("value", [None, 3, "x", [], {}, [None], [[1]], True])
def test_any_field_of_a_part_may_be_damaged(value):
    with np.load(RELEASED.with_name("plan_v2.npz")) as saved:
        contents = dict(saved)
    parts = json.loads(str(contents["header"]))["parts"]
    for damaged in (value, *([parts[0], parts[1] | {key: value}] for key in parts[1])):
        np.savez(file := io.BytesIO(), **contents | {"header": json.dumps({"parts": damaged})})
        try:
            loaded = Plan.load(file)
        except InputError as error:
            assert "damaged plan" in str(error)
        else:
            np.testing.assert_allclose(loaded.operators, joined_plan().operators, atol=1e-15)
            assert loaded.parts[1].nuisance is not None
