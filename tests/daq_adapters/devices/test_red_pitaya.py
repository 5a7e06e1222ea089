import numpy as np
import pytest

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
def test_the_record_starts_at_the_trigger_and_is_whole(duration_s, multiple_of_hz, rate_hz):
    signals = [lambda t, k=k: 0.9 * np.cos(k * t / duration_s) for k in (20, 30, 40)]
    with (
        RedPitayaBoard(signals) as board,
        connect(board, duration_s=duration_s, multiple_of_hz=multiple_of_hz) as source,
    ):
        for signal in signals:
            trace = source.read(30).trace
            assert (trace.start_time_s, trace.sample_interval_s) == (0, pytest.approx(1 / rate_hz))
            assert len(trace.values) == pytest.approx(duration_s * rate_hz, abs=1)
            np.testing.assert_allclose(
                trace.values, signal(np.arange(len(trace.values)) / rate_hz), atol=1e-4
            )
        assert source.read(0.01) is None
    assert (board.trigger, board.errors) == ("EXT_PE", [])


def test_jumpers_and_a_level_trigger():
    with (
        RedPitayaBoard([lambda t: 2e4 * t]) as board,
        connect(board, range_v=20, trigger="ch2", edge="falling", level_v=0.25) as source,
        pytest.warns(AdapterWarning, match="range"),
    ):
        volts = source.read(30).trace.values
    assert (board.trigger, board.settings["ACQ:TR:LEV"]) == ("CH2_NE", "0.25")
    assert volts[4000] == pytest.approx(16, abs=0.01) and np.isnan(volts[5000:]).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"duration_s": 0.02}, "does not fit"),
        ({"duration_s": 60, "multiple_of_hz": None}, "at any rate"),
        ({"channel": 3}, "refused a setting.*SOUR3"),
        ({"range_v": 5}, "LV"),
        ({"trigger": "NOW"}, "EXT or CH1"),
    ],
)
def test_refusals(options, reason):
    with RedPitayaBoard([]) as board, pytest.raises(DeviceError, match=reason):
        connect(board, **options)
