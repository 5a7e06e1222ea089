import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamqt import InputError
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import decode, encode, parse_input
from tests.stream.desk import Desk
from tests.stream.rig import random_plan

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
PLAN = random_plan(2, 8)
GOOD = {
    "samples": {"source": "a", "shot": 0, "start": 0, "values": [0.5, 1.5], "sigma": 0.1},
    "operators": {"source": "a", "shot": 0, "start": 0, "operators": [[[1, 0], [0, -1]]]},
    "end": {"source": "a", "shot": 0, "count": 2},
}
scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(0, 8)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=16)
)
near_arrays = st.fixed_dictionaries(
    {
        "dtype": st.sampled_from(["<f8", "<c16", ">i2", "|O", "<U1", "f8,f8"]) | scalars,
        "shape": st.lists(st.integers(-1, 3), max_size=4) | st.lists(scalars, max_size=3),
        "data": st.sampled_from([0, 2, 8, 16, 64]).flatmap(lambda n: st.binary(min_size=n, max_size=n)),
    }
)
anything = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3), max_leaves=6) | near_arrays


def frame(topic, **changes):
    return topic.encode() + b" " + msgpack.packb({"v": 1, **GOOD[topic], **changes})


@seeded
@given(st.sampled_from([b"", b"samples ", b"operators ", b"end "]), st.binary(max_size=60))
def test_random_bytes_are_refused(topic, body):
    with pytest.raises(InputError):
        parse_input(topic + body)


@seeded
@given(st.sampled_from(list(GOOD)), st.data())
def test_no_value_in_any_field_upsets_an_engine(topic, data):
    changed = frame(topic, **{data.draw(st.sampled_from([*GOOD[topic], "time"])): data.draw(anything)})
    for desk in (Desk(PLAN, sigma=0.1), Desk()):
        for message in (changed, *map(frame, GOOD)):
            desk.frame(message)
        desk.expire(100.0)
        assert not desk.events("error")
        assert all(np.isfinite(fields["rho"]).all() for fields in desk.linears)
        decode(encode("status", desk.counters))


@seeded
@given(st.sampled_from(list(GOOD)), st.integers(0, 80), st.integers(0, 255), st.booleans())
def test_a_damaged_byte_or_a_cut_never_upsets_an_engine(topic, place, byte, cut):
    good = frame(topic)
    Desk().frame(good[:place] + bytes([byte]) + (b"" if cut else good[place + 1 :]))


@seeded
@given(st.sampled_from(["<f8", ">f8", "<f4", "<i2", ">i4", "|u1"]), st.data())
def test_arrays_of_any_number_type_arrive_unchanged(dtype, data):
    values = data.draw(arrays(dtype, st.integers(1, 9), elements=st.integers(0, 200)))
    message = parse_input(encode("samples", {**GOOD["samples"], "values": values[::-1]}))
    assert message.values.tolist() == values.tolist()[::-1]


def test_a_frame_written_by_hand_as_labview_would():
    values = {"dtype": ">f4", "shape": [2.0], "data": struct.pack(">2f", 0.5, -2)}
    message = parse_input(frame("samples", source=7.0, shot=3.0, start=10.0, values=values, unknown=[1]))
    assert (*message[:3], *message.values) == (7, 3, 10, 0.5, -2)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b"samples", "one frame"),
        (b"sample \x80", "topic"),
        (b"samples \x91\x01", "map"),
        (frame("samples", v=2), "version"),
        (frame("samples", source=None), "source"),
        (frame("samples", source="x" * 129), "128 characters"),
        (frame("samples", shot=-1), "shot"),
        (frame("samples", start=0.5), "start"),
        (frame("samples", values=[]), "n ≥ 1"),
        (frame("samples", values=["1"]), "only numbers"),
        (frame("samples", values=msgpack.ExtType(1, b"x")), "MessagePack"),
        (frame("samples", values={"dtype": "|O", "shape": [1], "data": bytes(8)}), "dtype"),
        (frame("samples", sigma={"dtype": "<c16", "shape": [1], "data": bytes(16)}), "real"),
        (frame("samples", values={"dtype": "<f8", "shape": [1.5], "data": bytes(12)}), "whole number"),
        (frame("samples", values={"dtype": "<f8", "shape": [2**40], "data": bytes(8)}), "does not fit"),
        (frame("samples", sigma=0), "above zero"),
        (frame("samples", sigma=[1, 1, 1]), "one for each"),
        (frame("operators", operators=[[[0, 1], [0, 0]]]), "Hermitian"),
        (frame("operators", operators=[[[0, 1], [1]]]), "different lengths"),
        (frame("operators", operators=[np.eye(65).tolist()]), "between 2 and 64"),
        (frame("end", count=2**62), "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(bad, cause):
    with pytest.raises(InputError, match=cause):
        parse_input(bad)


@pytest.mark.parametrize(
    "body",
    [
        lambda: bytes(limits.MESSAGE_BYTES),
        lambda: b"\x81\xa1v\xdd\x7f\xff\xff\xff",
        lambda: b"\x81\xa1v" + b"\xdd\x00\x1f\xff\xff" * 500 + bytes(2**17),
        lambda: b"\x81\xa1v" + b"\xdc\xe0\x00" * 1000 + bytes(60_000),
    ],
    ids=["oversized", "long list", "nested long lists", "nested lists in a short frame"],
)
def test_what_a_header_promises_is_not_allocated(body):
    message = b"samples " + body()
    tracemalloc.start()
    try:
        with pytest.raises(InputError):
            parse_input(message)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()
