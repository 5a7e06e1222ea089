"""The engine without a plan."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt.states import random_mixed_state
from streamqt.stream.wire import limits
from tests.stream.desk import Desk, batch, random_operators

OPERATORS, RHO = random_operators(60, 3), random_mixed_state(3, 0)
VALUES = np.einsum("nij,ji->n", OPERATORS, RHO).real + 0.02 * np.random.default_rng(1).normal(size=60)


@pytest.mark.parametrize("owner", [0, None], ids=["of the shot", "of every shot"])
@pytest.mark.parametrize("seed", range(8))
def test_operators_samples_and_end_may_come_in_any_order_and_twice(owner, seed):
    messages = [("samples", {"start": i, "values": VALUES[i : i + 11]}) for i in range(0, 60, 7)]
    messages += [
        ("operators", {"shot": owner, "start": i, "operators": OPERATORS[i : i + 15]})
        for i in range(0, 60, 13)
    ]
    messages += [("end", {"count": 60}), *messages[::3]]
    desk = Desk(sigma=0.02)
    for index in np.random.default_rng(seed).permutation(len(messages)):
        desk.send(messages[index][0], **messages[index][1])
    (final,) = desk.finals
    assert_allclose(final["rho"], batch(OPERATORS, VALUES), atol=1e-10)
    assert [desk.counters[name] for name in ("used", "queued", "rejected", "missing")] == [60, 0, 0, 0]
    assert (desk.engine.intake.usage.nbytes > 0) == (owner is None)


def test_shared_operators_serve_every_shot_of_their_source_unless_it_has_its_own():
    desk = Desk(sigma=0.02)
    desk.send("operators", shot=None, start=0, operators=OPERATORS)
    desk.send("operators", shot=1, start=0, operators=OPERATORS[::-1])
    for shot, values in enumerate([VALUES, VALUES[::-1], VALUES]):
        desk.chunks(values, shot=shot)
        desk.send("end", shot=shot, count=60)
        assert_allclose(desk.finals[shot]["rho"], batch(OPERATORS, VALUES), atol=1e-10)
    desk.chunks(VALUES, source="b")
    assert desk.counters["queued"] == 60


def test_samples_that_never_get_operators_are_accounted_for():
    desk = Desk(sigma=0.02)
    desk.chunks(VALUES)
    desk.send("operators", start=0, operators=OPERATORS[:40])
    desk.chunks(VALUES, shot=1)
    desk.expire(11.0)
    (final,) = desk.finals
    assert (final["samples"], final["missing"], desk.counters["rejected"]) == (40, 20, 80)
    assert [event["no_estimate"] for event in desk.events("rejected")] == [False, True]
    assert desk.engine.intake.usage.nbytes == 0


def test_a_source_keeps_its_dimension_and_another_may_differ():
    desk = Desk(sigma=0.02)
    desk.send("operators", start=0, operators=OPERATORS)
    desk.send("operators", start=60, operators=random_operators(1, 2))
    desk.send("operators", source="b", start=0, operators=random_operators(1, 2))
    assert [event["source"] for event in desk.events("rejected")] == ["a"]


def test_pending_data_is_bounded_and_idle_sources_give_way_first(monkeypatch):
    monkeypatch.setattr(limits, "PENDING_BYTES", 20_000)
    desk = Desk(sigma=0.02)
    desk.send("operators", source="idle", shot=None, start=0, operators=OPERATORS)
    for start in range(0, 3000, 100):
        desk.send("samples", start=start, values=np.ones(100))
    assert desk.engine.intake.usage.nbytes < 21_000
    assert desk.events()[0]["kind"] == "overload"
    assert "limit" in desk.events("rejected")[0]["message"]
    assert desk.counters["queued"] + desk.counters["rejected"] == 3000


def test_a_far_index_costs_no_memory():
    desk = Desk(sigma=0.02)
    desk.send("operators", start=2**35, operators=OPERATORS)
    desk.send("samples", start=2**35, values=VALUES)
    assert_allclose(desk.linears[0]["rho"], batch(OPERATORS, VALUES), atol=1e-10)
