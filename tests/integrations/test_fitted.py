"""What a tracking service fits reaches every integration."""

import json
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


class ShotFile(Run):
    """As `lyse.Run`, which knows only an analogue input's layout."""

    def __init__(self, path):
        super().__init__(path)
        volts, times_s = record_at(0.08), 1e-6 * np.arange(-10, 200)
        padded = np.pad(volts, (10, 0))
        with h5py.File(path, "w") as file:
            file.create_group("globals").attrs.update(delay=5e-6, pulse=2.5, goal=RHO)
            file["data/traces/scope"] = np.rec.fromarrays([times_s, 0 * padded, padded], names="t,CH1,CH2")
            file["data/traces/board/channelA"] = np.repeat(padded, 2).astype("f4")
            file["data/traces/board/rawsamplesA"] = np.zeros(420, "u2")
            file.create_group("devices/board").attrs["acquisition_rate"] = np.int32(2e6)
        self.trace_names = lambda: ["scope", "board"]

    def get_trace(self, name):
        with h5py.File(self.h5_path) as file:
            return file["data/traces"][name]["t"], file["data/traces"][name]["values"]


@pytest.mark.parametrize(("trace", "start_s"), [("scope/CH2", 0), ("board/channelA", 1e-5), ("board", 1e-5)])
def test_lyse_reads_a_scope_and_a_board_and_sends_the_globals(server, tmp_path, trace, start_s):
    run, at = ShotFile(tmp_path / "shot.h5"), {"input": server.input, "control": server.control}
    del run.__dict__["get_trace"]
    estimate = lyse.analyse_shot(run, trace, start_s=start_s, target="tag:goal", tags={"by": "me"}, **at)
    check(run.results)
    assert estimate["own_target"] and estimate["tags"] == {"by": "me", "delay": 5e-6, "pulse": 2.5}
    with pytest.raises(InputError, match="scope/CH1"):
        lyse.analyse_shot(run, "scope", start_s=0, **at)


def test_tags_and_the_budget_reach_qcodes_and_bluesky():
    plan, shots = random_plan(), count()
    with Server(plan, SIGMA, mode="average", group_by="pulse") as server, Producer(server.input) as producer:

        def fire():
            volts = simulate_record(plan, RHO, SIGMA, seed=(shot := next(shots)))
            producer.send_shot(volts, shot=shot, tags={"pulse": 2.5, "by": "me"}, target="basis:0")

        with closing(qcodes.Tomography("tomo", server.control, fire=fire)) as tomo:
            row = dict(zip(tomo.result.labels, tomo.result(), strict=True))
        assert row["tag_pulse"] == 2.5 and row["fidelity_linear"] == pytest.approx(RHO[0, 0].real, abs=0.01)
        with closing(bluesky.Tomography("tomo", server.control, fire=fire, tags=["pulse", "by"])) as tomo:
            assert tomo.trigger().exception(60) is None and tomo.read().keys() == tomo.describe().keys()
            row = {name.removeprefix("tomo_"): reading["value"] for name, reading in tomo.read().items()}
    assert (row["tag_pulse"], row["shot_target"], json.loads(row["tags"])["by"]) == (2.5, "basis:0", "me")
    assert np.hypot(row["fidelity_noise"], row["fidelity_scatter"]) == pytest.approx(row["fidelity_stderr"])
