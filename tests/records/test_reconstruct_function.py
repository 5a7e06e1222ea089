"""`reconstruct()` from Python, on arrays, traces and files, and for IQ and joined plans."""

import numpy as np
import pytest

from daq_adapters import Trace
from streamqt import InputError, Model, Plan, reconstruct
from streamqt.errors import StreamqtWarning
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from tests.stream.rig import random_plan

PLAN, SIGMA = random_plan(), 0.01
STATES = [random_pure_state(3, seed) for seed in range(3)]
ROWS = np.array([simulate_record(PLAN, state, SIGMA, seed=k) for k, state in enumerate(STATES)])


def assert_states(results, states, warnings=()):
    np.testing.assert_allclose([result.rho for result in results], states, atol=0.01)
    assert [result.warnings for result in results] == [list(warnings)] * len(states)


def write(path, *channels, interval_s=1e-6):
    table = np.column_stack([interval_s * np.arange(len(channels[0])), *channels])
    header = ",".join(["Time (s)", *(f"CH{k + 1} (V)" for k in range(len(channels)))])
    np.savetxt(path, table, "%.9e", ",", header=header, comments="")
    return path


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.transpose,
        list,
        np.ndarray.tolist,
        iter,
        lambda rows: [Trace(row, 1e-6, 0.0) for row in rows],
    ],
)
def test_records_in_memory(form):
    assert_states(reconstruct(PLAN, form(ROWS), sigma=SIGMA), STATES)


def test_one_record_with_a_gap_and_a_target():
    values = np.where(np.arange(len(PLAN)) % 10 == 3, np.nan, ROWS[0])
    model = Model(lambda scale: Plan(scale * PLAN.operators), scale=(1, 0.01))
    (result,) = reconstruct(model, values, sigma=SIGMA, target=STATES[0])
    assert_states([result], STATES[:1], ["missing: 20 samples never came"])
    assert (result.missing, result.samples) == (len(PLAN) // 10, len(PLAN) - len(PLAN) // 10)
    assert abs(result.fidelity_linear - 1) < 3 * result.fidelity_stderr < 0.01
    assert abs(result.purity_linear - 1) < 3 * result.purity_stderr < 0.02
    assert 0.99 < result.fidelity_bounds[0] < result.fidelity_bounds[1]
    assert result.estimate.linear.expectation(STATES[0]).value == result.fidelity_linear
    assert f"{result.fidelity:.4f}" in repr(result) and "fidelity" in result._repr_html_()


def test_files_with_the_commands_options(tmp_path):
    PLAN.save(tmp_path / "plan.npz")
    for number, row in enumerate(ROWS):
        write(tmp_path / f"shot{number}.csv", 0 * np.pad(row, (5, 0)), np.pad(row, (5, 0)))
    out, options = tmp_path / "out.npz", {"sigma": SIGMA, "channel": 2, "trigger": 5e-6}
    results = reconstruct(tmp_path / "plan.npz", tmp_path, out=out, **options)
    assert_states(results, STATES)
    np.testing.assert_array_equal(np.load(out)["rho"], [result.rho for result in results])

    (tmp_path / "shot1.csv").write_text("not a record")
    with pytest.raises(InputError, match=r"shot1\.csv.*skip_failures"):
        reconstruct(PLAN, tmp_path / "*.csv", out=out, **options)
    assert len(np.load(out)["rho"]) == 2
    with pytest.warns(StreamqtWarning, match="left out"):
        assert_states(reconstruct(PLAN, tmp_path / "*.csv", skip_failures=True, **options), STATES[::2])


def test_a_misfit_warns_and_widens_the_errors():
    (good,) = reconstruct(PLAN, ROWS[0], sigma=SIGMA)
    with pytest.warns(StreamqtWarning, match="1 of 1 shots"):
        (flagged,) = reconstruct(PLAN, ROWS[0], sigma=SIGMA / 4)
    assert flagged.misfit and flagged.warnings[0].startswith("misfit:")
    np.testing.assert_allclose(flagged.rho_stderr, good.rho_stderr, rtol=0.15)


def test_iq_from_two_channels_or_complex_numbers(tmp_path):
    plan = Plan(PLAN.operators + 1j * PLAN.operators[::-1], iq=True)
    values = simulate_record(plan, STATES[0], SIGMA, seed=0)
    np.save(tmp_path / "iq.npy", values)
    path = write(tmp_path / "iq.csv", values.imag, values.real)
    for traces, options in ((values, {}), (tmp_path / "iq.npy", {}), (path, {"channel": "CH2,CH1"})):
        assert_states(reconstruct(plan, traces, sigma=SIGMA, **options), STATES[:1])
    with pytest.raises(InputError, match="I,Q"):
        reconstruct(plan, path, channel="CH1")
    with pytest.raises(InputError, match="iq=True"):
        reconstruct(PLAN, values)


def test_a_joined_plan_takes_its_parts_end_to_end_or_as_channels(tmp_path):
    half = len(PLAN) // 2
    plan = Plan.join([Plan(PLAN.operators[:half]), Plan(PLAN.operators[half:])])
    assert_states(reconstruct(plan, ROWS, sigma=SIGMA), STATES)
    assert_states(reconstruct(plan, ROWS.reshape(-1, half), sigma=SIGMA), STATES)
    path = write(tmp_path / "both.csv", ROWS[0, :half], ROWS[0, half:])
    assert_states(reconstruct(plan, path, sigma=SIGMA, channel="*"), STATES[:1])
    with pytest.raises(InputError, match="joins 2 parts"):
        reconstruct(plan, path, channel="CH1")


@pytest.mark.parametrize(
    ("traces", "options", "words"),
    [
        ([], {}, "one record or rows"),
        (np.zeros((2, 2, 2)), {}, "one record or rows"),
        (ROWS + np.inf, {}, "infinity"),
        (ROWS, {"chanel": 1}, "did you mean 'channel'"),
        (ROWS, {"trigger": "soon"}, "time in seconds"),
        (ROWS, {"unit": "mV"}, "how to read a file"),
        (ROWS, {"sigma": -1}, "sigma"),
        (ROWS, {"method": "best"}, "method"),
        (ROWS, {"refit": True}, "only operators"),
    ],
)
def test_bad_input_is_named(traces, options, words):
    with pytest.raises(InputError, match=words):
        reconstruct(PLAN, traces, **options)
