import numpy as np
import pytest
from nidaqmx.constants import Edge, TerminalConfiguration

from daq_adapters.devices import DeviceError, NiDaq
from daq_adapters.errors import AdapterWarning
from tests.daq_adapters.devices.ni_card import Card

SAMPLES = 2500
STEP_V = 21 / 65536


def ramp(shot):
    """Volts that tell both the shot and the time."""
    return lambda t: shot - 5 + 300 * t


def open_card(**changes):
    settings = {"trigger": "/Dev1/PFI0", "sample_rate_hz": 1e6, "samples": SAMPLES} | changes
    return NiDaq(settings.pop("channel", "Dev1/ai0"), **settings)


def drain(source):
    return list(iter(lambda: source.read(0.0), None))


def assert_aligned(chunks):
    for chunk in chunks:
        trace = chunk.trace
        times = trace.start_time_s + trace.sample_interval_s * np.arange(len(trace.values))
        np.testing.assert_allclose(trace.values, ramp(trace.segment)(times), atol=STEP_V / 2 + 1e-9)


def counts(chunks):
    totals = {}
    for chunk in chunks:
        totals[chunk.trace.segment] = totals.get(chunk.trace.segment, 0) + len(chunk.trace.values)
    return totals


@pytest.mark.parametrize("burst", [1, 333, 1000, 2499, 2500, 6001])
def test_shots_are_split_by_count_however_reads_time_out(monkeypatch, burst):
    card = Card(monkeypatch, map(ramp, range(3)), burst=burst)
    with open_card() as source:
        chunks = drain(source)
    assert_aligned(chunks)
    assert counts(chunks) == dict.fromkeys(range(3), SAMPLES)
    assert [chunk.trace.segment for chunk in chunks if chunk.last] == [0, 1, 2]
    assert card.cleared


def test_settings_reach_the_driver_and_its_own_rate_is_reported(monkeypatch):
    card = Card(monkeypatch, [ramp(0)])
    with open_card(sample_rate_hz=1.5e6, edge="falling", terminal="pseudo-diff") as source:
        chunks = drain(source)
    assert source.sample_rate_hz == pytest.approx(100e6 / 66)
    assert_aligned(chunks)
    assert card.trigger == ("/Dev1/PFI0", Edge.FALLING.value)
    assert card.terminal == TerminalConfiguration.PSEUDO_DIFF.value


def test_a_backlog_is_held_and_taken_in_one_read(monkeypatch):
    card = Card(monkeypatch, map(ramp, range(10)))
    with open_card() as source:
        card.acquire(10 * SAMPLES)
        chunks = drain(source)
    assert card.reads == [10 * SAMPLES, 1000]
    assert counts(chunks) == dict.fromkeys(range(10), SAMPLES)


@pytest.mark.parametrize("code", [-200279, -200361, -200222, -200283, -209829])
@pytest.mark.parametrize(("burst", "at"), [(700, 4000), (500, 2501), (6001, 9000)])
def test_an_overflow_is_a_loss_and_later_shots_stay_aligned(monkeypatch, code, burst, at):
    Card(monkeypatch, map(ramp, range(8)), burst=burst, overflows={at: code})
    with open_card() as source:
        chunks = drain(source)
    assert_aligned(chunks)
    (lost,) = (chunk for chunk in chunks if chunk.loss)
    assert str(code) in lost.loss and lost.last
    assert counts(chunks)[lost.trace.segment] < SAMPLES
    assert [counts(chunks)[shot] for shot in (5, 6, 7)] == [SAMPLES] * 3


def test_a_card_that_cannot_retrigger_is_rearmed(monkeypatch):
    Card(monkeypatch, map(ramp, range(3)), retriggers=False)
    with pytest.warns(AdapterWarning, match="cannot retrigger"), open_card() as source:
        chunks = drain(source)
    assert_aligned(chunks)
    assert counts(chunks) == dict.fromkeys(range(3), SAMPLES)


def test_samples_beyond_the_coerced_range_are_blanked(monkeypatch):
    Card(monkeypatch, [lambda t: 0.0005 + 1000 * t])
    with pytest.warns(AdapterWarning, match="input range"), open_card(range_v=1.5) as source:
        volts = np.concatenate([chunk.trace.values for chunk in drain(source)])
    assert np.isfinite(volts[:2000]).all() and np.isnan(volts[2000:]).all()


def test_other_driver_errors_stop_the_acquisition(monkeypatch):
    Card(monkeypatch, [ramp(0)], overflows={1: -88709})
    with open_card() as source, pytest.raises(DeviceError, match="-88709"):
        drain(source)


@pytest.mark.parametrize(
    ("channel", "reason"), [("Dev7/ai0", "identifier is invalid"), ("Dev1/ai0:3", "4 channels")]
)
def test_a_bad_channel_is_named_and_the_task_released(monkeypatch, channel, reason):
    card = Card(monkeypatch, [])
    with pytest.raises(DeviceError, match=reason):
        open_card(channel=channel)
    assert card.cleared
