"""The topic `convergence`."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt.stream.engine.jobs import Job
from streamqt.stream.service.changes import carry_out
from streamqt.stream.wire.messages import encode
from tests.stream.desk import batch
from tests.stream.drifting import NOMINAL, RHO, ToyTracker, benched, plan_at, record_at
from tests.stream.rig import PATIENCE_S, Service, receive

RECORDS = [record_at(0.0, seed) for seed in range(6)]
WANTED = {"subscribed": ["convergence"], "target": RHO}


def fidelities(operators, values, stops):
    return [np.vdot(RHO, batch(operators[:stop], values[:stop])).real for stop in stops]


def test_a_shot_sent_at_once_gets_its_course_after_its_final_estimate_and_only_on_request():
    with Service(NOMINAL, "--sigma", 0.02) as service:
        service.client.set_target(RHO)
        producer = service.producer()
        producer.send(RECORDS[0])
        service.client.wait(0, producer.source)
        subscriber = service.subscriber(["physical", "convergence"])
        producer.send(RECORDS[1], shot=1)
        final, course = receive(subscriber, "physical", shot=1), receive(subscriber, "convergence")
        assert receive(service.subscriber(["convergence"]), "convergence")["replay"]
        assert [service.status()[name] for name in ("courses", "courses_skipped")] == [1, 0]
    assert (course["source"], course["shot"], course["number"]) == (producer.source, 1, 1)
    (length,) = {len(array) for array in course.values() if isinstance(array, np.ndarray)}
    assert length >= 20 and (np.diff(course["position"]) > 0).all()
    assert_allclose(course["fidelity_linear"], fidelities(NOMINAL.operators, RECORDS[1], course["position"]))
    for name in ("position", "fidelity", "purity", "rank", "fidelity_stderr", "converged"):
        assert course[name][-1] == pytest.approx(float(final[name])), name
    assert [course["fidelity_low"][-1], course["fidelity_high"][-1]] == pytest.approx(
        final["fidelity_bounds"]
    )


@pytest.mark.parametrize("plan", [NOMINAL, None], ids=["plan", "live operators"])
def test_the_course_of_a_pooled_shot_starts_from_its_pool(plan):
    with benched(plan=plan, mode="accumulate", sigma=None, **WANTED) as bench:
        if plan is None:
            bench.frame(encode("operators", {"source": "a", "start": 0, "operators": NOMINAL.operators}))
        for shot in range(2):
            bench.send(RECORDS[shot], shot, sigma=0.02)
            bench.frame(encode("end", {"source": "a", "shot": shot, "count": 200}))
        course = bench.wait("convergence", shot=1)
    operators, values = np.tile(NOMINAL.operators, (2, 1, 1)), np.concatenate(RECORDS[:2])
    assert_allclose(course["fidelity_linear"], fidelities(operators, values, 200 + course["position"]))


def test_the_course_of_a_tracked_shot_is_at_its_own_settings():
    with benched(ToyTracker(), **WANTED) as bench:
        bench.send(values := record_at(0.1))
        final, course = bench.final(0), bench.wait("convergence")
    operators = plan_at(final["parameters"]["x"]["value"]).operators
    assert_allclose(course["fidelity_linear"], fidelities(operators, values, course["position"]), atol=1e-5)
    assert course["fidelity_stderr"][-1] == final["fidelity_stderr"]


def test_a_course_delays_no_final_estimate_and_what_is_skipped_is_counted(monkeypatch):
    tracing, go, real = threading.Event(), threading.Event(), Job.trace

    def held(job):
        tracing.set()
        assert go.wait(PATIENCE_S)
        yield from real(job)

    monkeypatch.setattr(Job, "trace", held)
    monkeypatch.setattr("streamqt.stream.service.service._TRACES", 2)
    with benched(**WANTED) as bench:
        for shot, values in enumerate(RECORDS):
            bench.send(values, shot)
            bench.final(shot)
            bench.until(tracing.is_set)
        go.set()
        bench.wait("convergence", shot=5)
        assert [course["shot"] for course in bench.published("convergence")] == [0, 4, 5]
        assert [bench.status()[name] for name in ("courses", "courses_skipped")] == [3, 3]


def test_no_course_is_worked_out_while_a_final_estimate_waits_or_for_a_target_that_is_gone():
    tracker, second = ToyTracker(), threading.Event()
    fit, first = tracker.track, iter([True])
    tracker.track = lambda *shot: (next(first, False) or second.wait(PATIENCE_S)) and fit(*shot)
    with benched(tracker, **WANTED) as bench:
        tracker.go.clear()
        bench.send(RECORDS[1], 1)
        bench.send(RECORDS[0], 0)
        tracker.go.set()
        bench.final(1)
        bench.until(iter([False] * 100 + [True]).__next__)
        assert not bench.published("convergence")
        second.set()
        bench.wait("convergence", shot=0)
        tracker.go.clear()
        bench.send(RECORDS[2], 2)
        carry_out(bench.service, {"command": "set_target", "target": "basis:0"})
        tracker.go.set()
        assert bench.until(lambda: bench.status()["courses_skipped"]) == 1
        assert not bench.service.outlet.results.catch_up("convergence")
