"""Red Pitaya STEMlab boards, through their SCPI server (OS 2.00-30 or later)."""

from __future__ import annotations

import math

import numpy as np

from daq_adapters.devices.scpi import ScpiLink
from daq_adapters.devices.source import DeviceError, SingleShotSource, blank_overrange, check_positive
from daq_adapters.trace import Trace

_BUFFER = 16384
# Written beyond the samples that are read, so that neither end depends on where exactly the writing stops.
_SLACK = 16
_DECIMATIONS = (1, 2, 4, 8, *range(16, 65537))
_JUMPERS = {1.0: "LV", 20.0: "HV"}


class RedPitaya(SingleShotSource):
    """Records `duration_s` after each trigger, as fast as the board's 16,384 samples allow.

    The decimated clock does not restart on the trigger, so the fastest rate has the least jitter. Given
    `multiple_of_hz`, a whole multiple of that rate is preferred. `address` is HOST or HOST:PORT. `trigger`
    is "EXT" (pin DIO0_P) or an input such as "CH2", which fires at `level_v`. `range_v` says how the
    input's jumpers are set: 1 (LV) or 20 (HV).
    """

    def __init__(
        self,
        address: str,
        channel: int = 1,
        *,
        duration_s: float,
        multiple_of_hz: float | None = None,
        trigger: str = "EXT",
        edge: str = "rising",
        level_v: float = 0.0,
        range_v: float = 1.0,
        timeout_s: float = 10.0,
    ) -> None:
        check_positive(duration_s=duration_s)
        if multiple_of_hz is not None:
            check_positive(multiple_of_hz=multiple_of_hz)
        if channel not in range(1, 5):
            raise DeviceError(f"a Red Pitaya's channel is a number from 1 to 4, got {channel!r}")
        if trigger.upper() not in ("EXT", "CH1", "CH2", "CH3", "CH4"):
            raise DeviceError(f"a Red Pitaya triggers on EXT or CH1 to CH4, got {trigger!r}")
        if edge not in ("rising", "falling"):
            raise DeviceError(f"edge must be 'rising' or 'falling', got {edge!r}")
        if range_v not in _JUMPERS:
            raise DeviceError(f"a Red Pitaya's range is 1 V (jumpers on LV) or 20 V (HV), got {range_v!r}")
        host, _, port = address.partition(":")
        if not host or (port and not port.isdecimal()):
            raise DeviceError(f"a Red Pitaya's address is HOST or HOST:PORT, got {address!r}")
        self._channel = channel
        self._range_v = range_v
        self._trigger = f"{trigger.upper()}_{'PE' if edge == 'rising' else 'NE'}"
        self._link = ScpiLink(
            f"TCPIP::{host}::{port or 5000}::SOCKET", visa_library="@py", timeout_s=timeout_s, line_end="\r\n"
        )
        try:
            self._configure(duration_s, multiple_of_hz, level_v)
            self._arm()
        except BaseException:
            self._link.close()
            raise

    def _configure(self, duration_s: float, multiple_of_hz: float | None, level_v: float) -> None:
        link = self._link
        link.write("*CLS", "ACQ:RST", "ACQ:DEC 1")
        clock_hz = link.number("ACQ:SRATe?")
        decimation = _choose_decimation(clock_hz, duration_s, multiple_of_hz)
        self.sample_rate_hz = clock_hz / decimation
        self._samples = math.ceil(duration_s * self.sample_rate_hz)
        link.write(
            f"ACQ:DEC:Factor {decimation}",
            "ACQ:AVG ON",
            f"ACQ:SOUR{self._channel}:GAIN {_JUMPERS[self._range_v]}",
            "ACQ:DATA:Units VOLTS",
            # The framing of binary replies differs between releases of the server; that of text does not.
            "ACQ:DATA:FORMAT ASCII",
            # With no delay the trigger sits mid-buffer, and only half a buffer is written after it.
            f"ACQ:TRig:DLY {self._samples + _SLACK - _BUFFER // 2}",
        )
        if not self._trigger.startswith("EXT"):
            link.write(f"ACQ:TRig:LEV {level_v:g}")
        link.check_error_queue()

    def _arm(self) -> None:
        self._link.write("ACQ:START", f"ACQ:TRig {self._trigger}")
        self._link.check_error_queue()

    def _finished(self) -> bool:
        # TD comes with the trigger, while the buffer still holds most of the shot before.
        return self._link.ask("ACQ:TRig:STAT?") == "TD" and self._link.number("ACQ:TRig:FILL?") == 1

    def _fetch(self) -> Trace:
        link, name = self._link, f"IN{self._channel}"
        position = link.number("ACQ:TPOS?")
        volts = link.numbers(
            f"ACQ:SOUR{self._channel}:DATA:STArt:N? {position:.0f},{self._samples}", self._samples
        )
        # A board's calibration moves its rails a little off the nominal range.
        overrange = np.abs(volts) >= 0.98 * self._range_v
        return Trace(blank_overrange(volts, overrange, name), 1 / self.sample_rate_hz, 0.0, name, "V")

    def close(self) -> None:
        self._link.close()


def _choose_decimation(clock_hz: float, duration_s: float, multiple_of_hz: float | None) -> int:
    room = _BUFFER - 2 * _SLACK
    fitting = [n for n in _DECIMATIONS if duration_s * clock_hz / n <= room]
    if not fitting:
        raise DeviceError(f"{duration_s:g} s does not fit a Red Pitaya's {room} samples at any rate")
    if multiple_of_hz is None:
        return fitting[0]
    ratio = clock_hz / multiple_of_hz
    if fitting[0] > ratio * (1 + 1e-9):
        raise DeviceError(
            f"{duration_s:g} s at {multiple_of_hz:g} Hz does not fit a Red Pitaya's {room} samples"
        )
    return next((n for n in fitting if abs(ratio / n - round(ratio / n)) < 1e-9), fitting[0])
