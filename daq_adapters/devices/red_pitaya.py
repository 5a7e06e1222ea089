"""Red Pitaya STEMlab boards, through their SCPI server (OS 2.00-30 or later)."""

from __future__ import annotations

import math
import time

import numpy as np

from daq_adapters.devices.scpi import ScpiLink
from daq_adapters.devices.source import DeviceError, SingleShotSource, blank_overrange, check_positive
from daq_adapters.trace import Trace

_BUFFER = 16384
# Written beyond the samples that are read, so that neither end depends on where exactly the writing stops.
_SLACK = 16
_LEAD = 12  # samples read from before the trigger's, so that the first instants can be interpolated
_DECIMATIONS = (1, 2, 4, 8, *range(16, 65537))
_JUMPERS = {1.0: "LV", 20.0: "HV"}


class RedPitaya(SingleShotSource):
    """Records `duration_s` after each trigger, as fast as the board's 16,384 samples allow.

    The decimated clock does not restart on the trigger, so a trace's start time is right on average, to half
    a sample either way, and the fastest rate has the least jitter. Given
    `multiple_of_hz`, a whole multiple of that rate is preferred. `address` is HOST or HOST:PORT. `trigger`
    is "EXT" (pin DIO0_P) or an input such as "CH2", which fires at `level_v`. `range_v` says how the
    input's jumpers are set: 1 (LV) or 20 (HV). `trigger_range_v` says so for the triggering input, if it is
    another one and differs.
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
        trigger_range_v: float | None = None,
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
        self._ranges_v = {channel: range_v}
        if trigger.upper() != "EXT":
            reach_v = self._ranges_v.setdefault(int(trigger[2]), trigger_range_v or range_v)
            if not abs(level_v) < reach_v:
                raise DeviceError(
                    f"a trigger level of {level_v:g} V is beyond the {reach_v:g} V of {trigger.upper()}; "
                    "if its jumpers are on HV, say so with --trigger-range 20 (trigger_range_v=)"
                )
        if odd := set(self._ranges_v.values()) - _JUMPERS.keys():
            raise DeviceError(f"a Red Pitaya's range is 1 V (jumpers on LV) or 20 V (HV), got {odd.pop()!r}")
        host, _, port = address.partition(":")
        if not host or (port and not port.isdecimal()):
            raise DeviceError(f"a Red Pitaya's address is HOST or HOST:PORT, got {address!r}")
        self._channel = channel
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
        lateness_s = _lateness(decimation, external=self._trigger.startswith("EXT")) / clock_hz
        self._start_s = lateness_s - _LEAD / self.sample_rate_hz
        self._samples = math.ceil((duration_s - self._start_s) * self.sample_rate_hz) + _LEAD
        link.write(
            f"ACQ:DEC:F {decimation}",  # OS 2.00-30 lacks the long form
            "ACQ:AVG ON",
            # The reset has put every input on LV, and the level is scaled by its own input's gain.
            *(f"ACQ:SOUR{number}:GAIN {_JUMPERS[volts]}" for number, volts in self._ranges_v.items()),
            "ACQ:DATA:Units VOLTS",
            # The framing of binary replies differs between releases of the server; that of text does not.
            "ACQ:DATA:FORMAT ASCII",
            # With no delay the trigger sits mid-buffer, and only half a buffer is written after it.
            f"ACQ:TRig:DLY {self._samples - _LEAD + _SLACK - _BUFFER // 2}",
        )
        if not self._trigger.startswith("EXT"):
            link.write(f"ACQ:TRig:LEV {level_v:g}")
        link.check_error_queue()

    def _arm(self) -> None:
        self._link.write("ACQ:START")
        self._link.check_error_queue()
        time.sleep(_LEAD / self.sample_rate_hz)  # for the samples before the trigger to be written
        self._link.write(f"ACQ:TRig {self._trigger}")
        self._link.check_error_queue()

    def _finished(self) -> bool:
        # TD comes with the trigger, while the buffer still holds most of the shot before.
        return self._link.ask("ACQ:TRig:STAT?") == "TD" and self._link.number("ACQ:TRig:FILL?") == 1

    def _fetch(self) -> Trace:
        link, name = self._link, f"IN{self._channel}"
        position = (link.number("ACQ:TPOS?") - _LEAD) % _BUFFER
        volts = link.numbers(
            f"ACQ:SOUR{self._channel}:DATA:STArt:N? {position:.0f},{self._samples}", self._samples
        )
        # A board's calibration moves its rails a little off the nominal range.
        overrange = np.abs(volts) >= 0.98 * self._ranges_v[self._channel]
        return Trace(
            blank_overrange(volts, overrange, name), 1 / self.sample_rate_hz, self._start_s, name, "V"
        )

    def close(self) -> None:
        self._link.close()


def _lateness(decimation: int, *, external: bool) -> float:
    """Clocks from the trigger to the middle of the average at ACQ:TPOS?, as a mean over the trigger's phase.

    From a simulation of the maker's FPGA source. A level is compared with the averages themselves, and
    points at the first one beyond it. The pin overtakes them on their way to the buffer, and most of all
    from a decimation of 16, where they pass through a divider.
    """
    if not external:
        return decimation / 2
    return -39 if decimation >= 16 else -2


def _choose_decimation(clock_hz: float, duration_s: float, multiple_of_hz: float | None) -> int:
    room = _BUFFER - 2 * (_SLACK + _LEAD)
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
