import numpy as np
import pytest
from pyvisa.constants import VI_ATTR_TCPIP_NODELAY

from daq_adapters.devices import DeviceError, RedPitaya
from daq_adapters.errors import AdapterWarning
from tests.daq_adapters.devices.instruments import RedPitayaBoard


def connect(board, **options):
    return RedPitaya(f"127.0.0.1:{board.port}", **{"duration_s": 2e-3, "multiple_of_hz": 1e6} | options)


@pytest.mark.parametrize(
    ("duration_s", "multiple_of_hz", "rate_hz"),
    [
        (2e-3, 1e6, 5e6),
        (16e-3, 1e6, 1e6),
        (2e-3, None, 125e6 / 16),
        (2e-3, 3e6, 125e6 / 16),
        (1e-5, 1e6, 125e6),
    ],
)
def test_the_record_is_timed_from_the_trigger_and_is_whole(duration_s, multiple_of_hz, rate_hz):
    signals = [lambda t, k=k: 0.9 * np.cos(k * t / duration_s) for k in (20, 30, 40)]
    with (
        RedPitayaBoard(signals) as board,
        connect(board, duration_s=duration_s, multiple_of_hz=multiple_of_hz) as source,
    ):
        for signal in signals:
            trace = source.read(30).trace
            assert trace.sample_interval_s == pytest.approx(1 / rate_hz)
            # With room at both ends to interpolate.
            assert trace.times_s[8] < 0 and trace.times_s[-8] > duration_s
            np.testing.assert_allclose(trace.values, signal(trace.times_s), atol=1e-4)
        assert source.read(0.01) is None
    assert (board.trigger, board.errors) == ("EXT_PE", [])


def test_commands_are_not_held_back_for_an_acknowledgement():
    with RedPitayaBoard([]) as board, connect(board) as source:
        assert source._link._resource.get_visa_attribute(VI_ATTR_TCPIP_NODELAY)


def test_jumpers_and_a_level_trigger():
    with (
        RedPitayaBoard([lambda t: 2e4 * t]) as board,
        connect(board, range_v=20, trigger="ch2", edge="falling", level_v=0.25) as source,
        pytest.warns(AdapterWarning, match="range"),
    ):
        volts = source.read(30).trace.values
    assert (board.trigger, board.level_of_full_scale[2]) == ("CH2_NE", 0.25 / 20)
    assert volts[4012] == pytest.approx(16, abs=0.01) and np.isnan(volts[5000:]).all()


def test_a_logic_trigger_on_hv_beside_a_signal_on_lv():
    with RedPitayaBoard([]) as board, connect(board, trigger="CH2", level_v=2, trigger_range_v=20):
        assert (board.level_of_full_scale[2], board.settings["ACQ:SOUR1:GAIN"]) == (0.1, "LV")


@pytest.mark.parametrize("trigger", ["EXT", "CH2"])
def test_the_start_time_is_right_on_average_and_to_half_a_sample(trigger):
    errors_s = []
    for phase in (0, 1):
        ramp = RedPitayaBoard([lambda t: np.clip(1e5 * t, -0.9, 0.9)], phase)
        with ramp as board, connect(board, trigger=trigger) as source:
            trace = source.read(30).trace
        errors_s.append(np.mean(trace.values[:20] / 1e5 - trace.times_s[:20]))
    assert errors_s == pytest.approx([-96e-9, 96e-9], abs=1e-9)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"duration_s": 0.02}, "does not fit"),
        ({"duration_s": 60, "multiple_of_hz": None}, "at any rate"),
        ({"channel": 3}, "refused a setting.*SOUR3"),
        ({"range_v": 5}, "LV"),
        ({"trigger": "CH2", "level_v": 2}, "beyond the 1 V of CH2"),
        ({"trigger": "NOW"}, "EXT or CH1"),
    ],
)
def test_refusals(options, reason):
    with RedPitayaBoard([]) as board, pytest.raises(DeviceError, match=reason):
        connect(board, **options)
