"""The short ways through the engine give what the long ways give."""

import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq

from streamqt import Estimator, InputError
from streamqt.estimation.goodness import residuals
from streamqt.states import random_pure_state
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.wire import messages
from tests.stream.desk import Desk
from tests.stream.rig import random_plan

SIGMA = 0.02


def troubled_shots(plan, target, chunk, rng):
    """(shot, start, values) of good shots, between shots with each thing that is out of the ordinary."""
    other = random_pure_state(plan.dim, rng)
    for shot, trouble in enumerate(
        ["", "", *rng.permutation(["", "gap", "repeat", "swap", "glitch", "blip", "state"])]
    ):
        values = plan.signal(other if trouble == "state" else target) + rng.normal(0, SIGMA, len(plan))
        values[len(plan) // 2] += 30 * SIGMA * (trouble == "glitch")
        # This shows in chi-squared at first, and is then lost in it.
        values[45] += 9 * SIGMA * (trouble == "blip")
        starts = list(range(0, len(plan), chunk))
        at = int(rng.integers(1, len(starts) - 2))
        pair = starts[at : at + 2]
        starts[at : at + 2] = {"gap": pair[1:], "repeat": [pair[0], *pair], "swap": pair[::-1]}.get(
            trouble, pair
        )
        for start in starts:
            yield shot, start, values[start : start + chunk]


@pytest.mark.parametrize(("dim", "chunk", "first"), [(3, 20, 0), (7, 13, 0), (7, 50, 30)])
def test_running_estimates_from_what_earlier_shots_left_are_the_batch_ones(dim, chunk, first):
    rng = np.random.default_rng(dim + chunk)
    plan, target = random_plan(dim, 400, time_origin_s=-first * 1e-6), random_pure_state(dim, rng)
    # The twin has a plan of its own, so that it finds no factors which the engine has left.
    desk, own, twins = Desk(plan, sigma=SIGMA, target=target), plan.with_coordinates(plan.coordinates), {}
    compared = 0
    for shot, start, values in troubled_shots(plan, target, chunk, rng):
        twins.setdefault(shot, Estimator(own, SIGMA)).update(values, start=start)
        desk.engine.outbox.clear()
        desk.send("samples", shot=shot, start=start, values=values)
        batch = twins[shot].evidence().linear()
        for found in desk.linears if batch.rank == dim**2 - 1 else ():
            compared += 1
            np.testing.assert_allclose(found["rho"], batch.rho, atol=1e-7)
            assert found["chi2"] == pytest.approx(batch.chi2, rel=1e-5, abs=1e-4)
            if not found["misfit"]:
                figures = found["fidelity_linear"], found["fidelity_stderr"], found["expected_error"]
                assert figures == pytest.approx((*batch.expectation(target)[:2], batch.expected_error))
    assert compared > 40


def parsed(frame):
    try:
        message = messages.parse_input(frame)
    except InputError as error:
        return str(error)
    return [(type(field), np.asarray(field).dtype, repr(field)) for field in message]


def test_the_short_way_to_parse_a_chunk_takes_and_refuses_what_the_long_way_does(monkeypatch):
    array = {"dtype": "<f8", "shape": [2], "data": np.array([1.0, 2.0]).tobytes()}
    good = {"v": 1, "source": "a", "shot": 3, "start": 5, "values": array}
    odd = [
        None,
        True,
        False,
        0,
        1,
        -1,
        2,
        2**63,
        2**63 - 1,
        10**9,
        1.0,
        0.5,
        2e9,
        float("nan"),
        "",
        "a" * 300,
    ]
    odd += ["<f4", ">f8", b"", b"x" * 7, b"x" * 16, [], [2], [2.0], [True], [1, 2], [2, 1], {}, array]
    cases = [good, *({key: good[key] for key in good if key != gone} for gone in good)]
    cases += [
        {**good, key: value} for key in (*good, "sigma", "time", "skip_nan", "tags", "more") for value in odd
    ]
    cases += [{**good, "values": {**array, key: value}} for key in array for value in odd]
    frames = [b"samples " + msgpack.packb(fields) for fields in (*cases, *odd)]
    frames += [frames[0][:-3], frames[0] + b"\0"]
    assert messages._usual_samples(frames[0])
    short = [parsed(frame) for frame in frames]
    monkeypatch.setattr(messages, "_usual_samples", lambda _: None)
    assert short == [parsed(frame) for frame in frames]


@pytest.mark.parametrize("count", [3, 15, 16, 40])
@pytest.mark.parametrize("catch_up", [False, True])
def test_a_published_frame_of_any_length_survives_text_that_is_not_unicode(count, catch_up):
    fields = {"v": 1, "text": "a\udc80b", **{f"field{i}": i for i in range(count - 2)}}
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        frame = Publisher(socket).frame("event", fields, catch_up=catch_up)
    assert frame.startswith(b"event \xdf" if catch_up else b"event \xde")
    assert messages.decode(frame) == ("event", {**fields, "text": "a?b"})


WARM = """
import gc, sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from streamqt.cli.inputs import load_plan
from streamqt.states import random_pure_state
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.service.warmup import warm_up
from streamqt.stream.wire.messages import encode
import streamqt.cli.serve

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {(kernel.__name__, str(signature)) for kernel in kernels for signature in kernel.signatures}

plan, target = load_plan(sys.argv[1]), random_pure_state(16, 0)
engine = Engine(plan, Settings(sigma=0.003, target=target, threshold=0.9))
warm_up(engine.epoch.question(engine.epoch.channels[""]), 100)
assert not {"streamqt.atoms", "scipy.signal"} & set(sys.modules)
before, rng = compiled(), np.random.default_rng(0)
for shot, (chunk, first, hum) in enumerate([(100, 0, 0), (35, 0, 0), (100, 100, 0), (100, 0, 0.01)]):
    values = plan.signal(target) + rng.normal(0, 0.003, len(plan)) + hum * np.cos(np.arange(len(plan)) / 8)
    place = {"source": "a", "shot": shot}
    for start in range(first, len(plan), chunk):
        engine.receive(encode("samples", {**place, "start": start, "values": values[start : start + chunk]}))
        engine.evaluate()
        engine.intake.anticipate()
    engine.receive(encode("end", {**place, "count": len(plan) - first}))
for job in engine.jobs:
    job.record(job.solve().estimate.rho)
assert len(engine.jobs) == 4 and len(list(engine.jobs[0].trace())) == 20
assert compiled() == before, compiled() - before
"""


def test_a_service_of_a_saved_plan_imports_no_atom_and_compiles_nothing_once_it_is_warm(rf_plan, tmp_path):
    rf_plan.save(tmp_path / "plan.npz")
    done = subprocess.run([sys.executable, "-c", WARM, tmp_path / "plan.npz"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("settings", [{"sigma": SIGMA}, {}, {"sigma": SIGMA, "mode": "accumulate"}])
@pytest.mark.parametrize(("dim", "chunk", "first"), [(2, 20, 0), (4, 33, 0), (7, 50, 31)])
def test_shots_that_are_concluded_together_have_the_same_bits(dim, chunk, first, settings, monkeypatch):
    rng = np.random.default_rng(dim)
    plan, target = random_plan(dim, 401, time_origin_s=-first * 1e-6), random_pure_state(dim, rng)
    frames = [
        messages.encode("samples", {"source": "a", "shot": shot, "start": start, "values": values})
        for shot, start, values in troubled_shots(plan, target, chunk, rng)
    ]
    alone, together = (Desk(plan, target=target, **settings) for _ in range(2))
    for frame in frames:
        alone.engine.receive(frame)
    passes, real = [], residuals.weighted_residuals
    monkeypatch.setattr(residuals, "weighted_residuals", lambda *all: passes.append(1) or real(*all))
    for batch in np.array_split(np.array(frames, object), 2):
        with together.engine.gathering():
            for frame in batch:
                together.engine.receive(frame)
        if dim == 4:
            together.engine.evaluate()
    assert len(passes) <= len(alone.finals) - 4
    for mine, theirs in zip(together.finals, alone.finals, strict=True):
        assert messages.pack({**mine, "change": 0}) == messages.pack({**theirs, "change": 0})
