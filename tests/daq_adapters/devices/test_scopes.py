import socket

import numpy as np
import pytest

from daq_adapters.devices import DeviceError, scopes
from daq_adapters.errors import AdapterWarning
from tests.daq_adapters.devices.instruments import Keysight, Rigol, Rigol12Bit, Tektronix


class OlderTektronix(Tektronix):
    counts_from_trigger = False


MODELS = [Keysight, Tektronix, OlderTektronix, Rigol, Rigol12Bit]


def connect(instrument, channel=1, **options):
    return scopes.open_scope(instrument.address, channel, visa_library="@py", **options)


def tone(frequency_hz, amplitude_v=1.9):
    return lambda t: 0.5 + amplitude_v * np.sin(2 * np.pi * frequency_hz * t + 1)


def assert_records(trace, signal, instrument):
    times = trace.start_time_s + trace.sample_interval_s * np.arange(instrument.points)
    step_v = instrument.span_v / getattr(instrument, "levels", 65536)
    np.testing.assert_allclose(trace.values, signal(times), atol=0.6 * step_v)


@pytest.mark.parametrize("model", MODELS)
def test_each_trigger_gives_its_own_volts_and_times(model):
    signals = [tone(3e3), tone(7e3)]
    with model(signals, start_s=-100.3e-6) as instrument, connect(instrument) as scope:
        for shot, signal in enumerate(signals):
            chunk = scope.read(30)
            assert (chunk.trace.segment, chunk.last, chunk.trace.unit) == (shot, True, "V")
            assert_records(chunk.trace, signal, instrument)
            assert instrument.steps >= 2, "not armed again before the shot was handed on"
        assert scope.read(0.01) is None
    assert all(b"\n" in block for block in instrument.blocks)
    assert instrument.errors == []
    assert "AUTO" not in (instrument.settings.get("TRIG:SWE"), instrument.settings.get("TRIG:A:MOD"))
    assert instrument.disconnected.wait(30)


@pytest.mark.parametrize(
    ("model", "points", "pieces"),
    [(Keysight, 600_000, 1), (Tektronix, 1_000_001, 2), (Rigol, 600_000, 3), (Rigol12Bit, 250_001, 3)],
)
def test_long_records(model, points, pieces):
    signal = tone(3e3, 1.0)
    with model([signal], points=points, interval_s=2e-9) as instrument, connect(instrument) as scope:
        assert_records(scope.read(30).trace, signal, instrument)
    assert len(instrument.blocks) == pieces


@pytest.mark.parametrize("depth", ["2.4000E+03", "AUTO"])
def test_rigol_reads_the_whole_memory_whatever_the_preamble_counts(depth):
    with Rigol([tone(3e3)]) as instrument:
        instrument.settings["ACQ:MDEP"] = depth
        instrument.overrides["WAV:PRE?"] = "0,2,1200,1,1e-6,-1e-4,0,0.015625,-32,127"
        with connect(instrument) as scope:
            assert_records(scope.read(30).trace, tone(3e3), instrument)


def test_keysight_high_resolution_comes_from_the_measurement_record():
    with Keysight([tone(3e3)]) as instrument:
        instrument.settings["ACQ:TYPE"] = "HRES"
        with connect(instrument) as scope:
            assert_records(scope.read(30).trace, tone(3e3), instrument)


@pytest.mark.parametrize("model", MODELS)
def test_samples_off_the_converters_range_are_blanked(model):
    signal = tone(3e3, 3.0)
    with (
        model([signal]) as instrument,
        connect(instrument) as scope,
        pytest.warns(AdapterWarning, match="range"),
    ):
        volts = scope.read(30).trace.values
    excursion = np.abs(signal(-1e-4 + 1e-6 * np.arange(2400)) - 0.5)
    assert np.isnan(volts[excursion > 2.02]).all() and np.isfinite(volts[excursion < 1.95]).all()


def test_a_record_left_in_memory_is_not_a_second_shot():
    with Rigol([tone(3e3)]) as instrument, connect(instrument) as scope:
        assert scope.read(30) is not None
        instrument.steps = None  # Stop is pressed.
        with pytest.warns(AdapterWarning, match="same record twice"):
            assert scope.read(30) is None


@pytest.mark.parametrize(
    ("model", "query", "answer", "reason"),
    [
        (Keysight, "*IDN?", "ACME,1,2,3", "ACME.*not a Keysight"),
        (Keysight, "SYST:ERR?", '-113,"Undefined header"', "refused a setting.*Undefined"),
        (Tektronix, "*ESR?", "16", "refused"),
        (Keysight, "WAV:PRE?", "1,1,2400,1,1e-6,0,0,1,0,0", "peak detection"),
        (Tektronix, "WFMO:PT_F?", "ENV", "peak detection"),
        (Rigol, "ACQ:TYPE?", "PEAK", "peak detection"),
        (Rigol, "WAV:PRE?", "0,2,0,1,0,0,0,0,0,0", "holds no record"),
        (Rigol, "ACQ:MDEP?", "2e8", "shorten it"),
        (Keysight, "WAV:PRE?", "1,0,oops", "expected 10 numbers"),
        (Keysight, "WAV:DATA?", b"#14\n\n\n\n", "expected 2400 points.*got 2"),
        (Rigol, "WAV:DATA?", b"#9000000000", "expected 2400 points.*got 0"),
        (Tektronix, "CURV?", "1,2,3", "CURVe. failed"),
    ],
)
def test_wrong_answers_are_explained(model, query, answer, reason):
    with model([tone(3e3)]) as instrument:
        instrument.overrides[query] = answer
        with pytest.raises(DeviceError, match=reason), connect(instrument) as scope:
            scope.read(30)
        assert instrument.disconnected.wait(30)


@pytest.mark.parametrize("model", [Keysight, Tektronix, Rigol])
def test_a_channel_that_is_off(model):
    with model([]) as instrument, pytest.raises(DeviceError, match="channel 2 is switched off"):
        connect(instrument, 2)


def test_a_silent_instrument():
    with Keysight([]) as instrument:
        instrument.overrides["*IDN?"] = None
        with pytest.raises(DeviceError, match=r"IDN\? failed.*Timeout"):
            connect(instrument, timeout_s=0.1)


def test_nothing_listening():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"TCPIP::127.0.0.1::{reserved.getsockname()[1]}::SOCKET"
        with pytest.raises(DeviceError, match=address):
            scopes.open_scope(address, visa_library="@py", timeout_s=0.5)


def test_an_address_that_is_not_visa():
    with pytest.raises(DeviceError, match="not a VISA address"):
        scopes.open_scope("127.0.0.1")
