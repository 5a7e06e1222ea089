"""What a tracking service fits reaches every integration."""

from contextlib import closing, nullcontext
from itertools import count

import h5py
import numpy as np
import pytest
from bluesky import RunEngine, plan_stubs, preprocessors
from bluesky.callbacks import LiveTable

from streamqt import InputError, Model, Plan
from streamqt.calibration import Tracker
from streamqt.integrations import bluesky, lyse, qcodes
from streamqt.simulation import simulate_record
from streamqt.stream import Producer, Server
from tests.stream.drifting import RHO, SIGMA, plan_at, record_at
from tests.stream.rig import random_plan


@pytest.fixture(scope="module")
def server():
    tracker, shots = Tracker(Model(plan_at, x=(0.0, 0.05)), SIGMA), count()
    with Server(tracker=tracker, target=RHO) as server, Producer(server.input) as producer:
        server.fire = lambda: producer.send_shot(record_at(0.08), shot=next(shots))
        yield server


def check(row):
    assert abs(row["parameter_x_value"] - 0.08) < 4 * row["parameter_x_stderr"] < 0.02
    assert 0.9 < row["fidelity_bound_low"] < row["fidelity_bound_high"] <= 1
    assert row["widening"] == 1 and row["misfit_size"] < 0.02 and np.isnan(row["gain"])


def test_qcodes(server):
    with closing(qcodes.Tomography("tomo", server.control, fire=server.fire)) as tomo:
        assert tomo.result.labels[:3] == ["fidelity", "fidelity_linear", "fidelity_stderr"]
        check(dict(zip(tomo.result.labels, tomo.result(), strict=True)))


def test_bluesky_describes_them_before_any_trigger(server, capsys):
    @preprocessors.run_decorator()
    def declared():
        yield from plan_stubs.declare_stream(tomo, name="primary")
        yield from plan_stubs.trigger_and_read([tomo])

    documents = {}
    with closing(bluesky.Tomography("tomo", server.control, fire=server.fire)) as tomo:
        RunEngine(context_managers=[])(declared(), [LiveTable([tomo]), documents.__setitem__])
    keys, data = documents["descriptor"]["data_keys"], documents["event"]["data"]
    assert keys.keys() == data.keys() and keys["tomo_rho_imag"]["shape"] == [3, 3]
    assert "tomo_parameter_x_value" in capsys.readouterr().out
    check({name.removeprefix("tomo_"): value for name, value in data.items()})


class Run:
    """The part of `lyse.Run` that a routine uses. The real one is in test_lyse.py."""

    def __init__(self, path, **traces):
        h5py.File(path, "w").close()
        self.h5_path, self._traces, self.results = path, traces, {}
        self.trace_names, self.get_trace, self.open = traces.keys, traces.get, nullcontext
        self.save_result = self.save_result_array = self.results.__setitem__


def test_lyse(server, tmp_path):
    run = Run(tmp_path / "shot.h5", volts=(1 + np.arange(200) / 1e6, record_at(0.08)))
    lyse.analyse_shot(run, "volts", start_s=1, input=server.input, control=server.control)
    check(run.results)


def test_lyse_takes_a_trace_for_each_quadrature_and_part(tmp_path):
    cosine, sine, other = (random_plan(samples=60, seed=seed).operators for seed in range(3))
    plan = Plan.join([Plan(cosine + 1j * sine, 1e3, iq=True), Plan(other, 1e4)])
    volts, steps = simulate_record(plan, RHO, SIGMA, seed=0), np.arange(60)
    traces = {"i": volts[:60].real, "q": volts[:60].imag}
    traces = {name: (1 + steps / 1e3, values) for name, values in traces.items()}
    run = Run(tmp_path / "shot.h5", **traces, other=(2 + steps / 1e4, volts[60:].real))
    with Server(plan, SIGMA, target=RHO) as server:
        at = {"input": server.input, "control": server.control}
        for trace, words in (("i", "2 parts"), (["i", "other"], "I, Q")):
            with pytest.raises(InputError, match=words):
                lyse.analyse_shot(run, trace, start_s=1, **at)
        lyse.analyse_shot(run, [("i", "q"), "other"], start_s=[1, 2], **at)
    assert run.results["fidelity"] > 0.99 and not run.results["flagged"]
