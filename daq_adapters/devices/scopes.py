"""Keysight, Tektronix and Rigol oscilloscopes.

The time base, the vertical scale and the trigger stay as they are set on the front panel. Each record is
scaled by its own preamble, so they may be changed between shots.
"""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from daq_adapters.devices.scpi import ScpiLink
from daq_adapters.devices.source import DeviceError, SingleShotSource, Source, blank_overrange
from daq_adapters.trace import Trace

MAX_POINTS = 25_000_000


class _Scope(SingleShotSource):
    def __init__(self, link: ScpiLink, model: str, channel: int) -> None:
        self._link = link
        self._model = model
        self._channel = channel
        link.write("*CLS")
        self._configure()
        self._arm()

    @abstractmethod
    def _configure(self) -> None:
        """Choose the channel and the transfer format, and rule out records that no trigger started."""

    def _fail(self, reason: str) -> DeviceError:
        return DeviceError(f"{self._link.address}: {reason}")

    def _require_displayed(self, query: str) -> None:
        if not self._link.number(query):
            raise self._fail(f"channel {self._channel} is switched off")

    def _check_record(self, points: float, interval_s: float, *, envelope: bool) -> int:
        if envelope:
            raise self._fail("peak detection records extremes, not samples: choose normal or high resolution")
        if points < 1 or interval_s <= 0:
            raise self._fail(f"channel {self._channel} holds no record")
        if points > MAX_POINTS:
            raise self._fail(f"the record has {points:,.0f} points; shorten it to {MAX_POINTS:,} or fewer")
        return int(points)

    def _trace(self, volts: np.ndarray, overrange: np.ndarray, interval_s: float, start_s: float) -> Trace:
        name = f"CH{self._channel}"
        return Trace(blank_overrange(volts, overrange, name), float(interval_s), float(start_s), name, "V")

    def close(self) -> None:
        self._link.close()


def _pieces(points: int, size: int) -> Iterator[tuple[int, int]]:
    """First and last point of each transfer, counted from 1."""
    for first in range(1, points + 1, size):
        yield first, min(first + size - 1, points)


class _Keysight(_Scope):
    """InfiniiVision: volts = (code − y_reference)·y_increment + y_origin."""

    _RUNNING = 1 << 3

    def _configure(self) -> None:
        self._require_displayed(f":CHANnel{self._channel}:DISPlay?")
        self._link.write(
            ":STOP",
            ":TRIGger:SWEep NORMal",
            f":WAVeform:SOURce CHANnel{self._channel}",
            ":WAVeform:FORMat WORD",
            ":WAVeform:BYTeorder LSBFirst",
            ":WAVeform:UNSigned 1",
        )
        self._link.check_error_queue()

    def _arm(self) -> None:
        link = self._link
        link.ask("*OPC?")
        link.ask(":AER?")  # Reading clears it. Until it is set again, "not running" means the old record.
        link.write(":SINGle")
        if not link.wait_until(lambda: link.number(":AER?") == 1):
            raise self._fail("the oscilloscope does not arm; is it in roll or XY mode?")

    def _finished(self) -> bool:
        return not int(self._link.number(":OPERegister:CONDition?")) & self._RUNNING

    def _fetch(self) -> Trace:
        link = self._link
        # Averaged and high-resolution data exist only in the measurement record.
        processed = link.ask(":ACQuire:TYPE?").upper().startswith(("AVER", "HRES"))
        link.write(":WAVeform:POINts MAXimum", f":WAVeform:POINts:MODE {'NORMal' if processed else 'RAW'}")
        _, kind, length, _, dx, x_origin, x_reference, dy, y_origin, y_reference = link.numbers(
            ":WAVeform:PREamble?", 10
        )
        points = self._check_record(length, dx, envelope=kind == 1)
        codes = link.block(":WAVeform:DATA?", "H", points)
        # The lowest and highest codes stand for holes and for clipping.
        overrange = (codes <= 0x0100) | (codes >= 0xFF00)
        return self._trace((codes - y_reference) * dy + y_origin, overrange, dx, x_origin - x_reference * dx)


class _Tektronix(_Scope):
    """volts = (code − YOFf)·YMUlt + YZEro, and point n is at XZEro + (n − PT_Off)·XINcr."""

    _PIECE = 1_000_000
    _ERROR_BITS = 0b111100

    def _configure(self) -> None:
        link = self._link
        link.write("HEADer OFF")
        self._require_displayed(f"SELect:CH{self._channel}?")
        link.write(
            "ACQuire:STATE STOP",
            "TRIGger:A:MODe NORMal",
            "ACQuire:STOPAfter SEQuence",
            f"DATa:SOUrce CH{self._channel}",
            "DATa:ENCdg SRIbinary",  # signed, least significant byte first
            "WFMOutpre:BYT_Nr 2",
        )
        if int(link.number("*ESR?")) & self._ERROR_BITS:
            raise self._fail(f"a setting was refused: {link.ask('ALLEv?')[:200]!r}")

    def _arm(self) -> None:
        link = self._link
        link.write("ACQuire:STATE RUN")
        # ARMED means that the part before the trigger is still filling, and that triggers are ignored.
        if not link.wait_until(
            lambda: link.ask("TRIGger:STATE?").startswith(("REA", "TRIG")) or self._finished()
        ):
            raise self._fail("the oscilloscope does not arm")

    def _finished(self) -> bool:
        return self._link.number("ACQuire:STATE?") == 0

    def _fetch(self) -> Trace:
        link = self._link
        # The preamble describes the chosen span, so it is read with the whole record chosen.
        link.write("DATa:STARt 1", f"DATa:STOP {link.number('HORizontal:RECOrdlength?'):.0f}")
        length, dx, x_zero, trigger_point, dy, y_offset, y_zero = (
            link.number(f"WFMOutpre:{name}?")
            for name in ("NR_Pt", "XINcr", "XZEro", "PT_Off", "YMUlt", "YOFf", "YZEro")
        )
        points = self._check_record(length, dx, envelope=link.ask("WFMOutpre:PT_Fmt?") != "Y")
        pieces = []
        for first, last in _pieces(points, self._PIECE):
            link.write(f"DATa:STARt {first}", f"DATa:STOP {last}")
            pieces.append(link.block("CURVe?", "h", last - first + 1))
        codes = np.concatenate(pieces).astype(float)
        overrange = np.abs(codes) >= 0x7F00
        return self._trace((codes - y_offset) * dy + y_zero, overrange, dx, x_zero - trigger_point * dx)


class _Rigol(_Scope):
    """volts = (code − y_origin − y_reference)·y_increment: the origin is in counts, and is subtracted."""

    _PIECE_BYTES = 250_000
    _ARMING_S = 1.0

    def _configure(self) -> None:
        self._require_displayed(f":CHANnel{self._channel}:DISPlay?")
        self._twelve_bit = self._model.startswith(("DHO", "HDO", "MHO"))
        self._divisions = 12 if re.match(r"(DS|MSO)1\d+Z", self._model) else 10
        self._link.write(
            ":STOP",
            f":WAVeform:SOURce CHANnel{self._channel}",
            ":WAVeform:MODE RAW",  # the memory, and not the points drawn on the screen
            f":WAVeform:FORMat {'WORD' if self._twelve_bit else 'BYTE'}",
        )
        self._link.check_error_queue()

    def _status(self) -> str:
        return self._link.ask(":TRIGger:STATus?")

    def _arm(self) -> None:
        self._link.write(":SINGle")
        # The status goes on saying STOP for a moment, which would pass the old record off as new. If it
        # is never seen to change, the trigger came between two looks.
        self._link.wait_until(lambda: self._status() in ("WAIT", "TD"), self._ARMING_S)

    def _finished(self) -> bool:
        return self._status() == "STOP"

    def _fetch(self) -> Trace:
        link = self._link
        link.write(":WAVeform:STARt 1")
        _, _, length, _, dx, x_origin, x_reference, dy, y_origin, y_reference = link.numbers(
            ":WAVeform:PREamble?", 10
        )
        # The preamble may count only the screen's points or the last transfer's. A fixed memory depth is the
        # record's length, and an automatic one is what fills the screen.
        if link.ask(":ACQuire:MDEPth?") != "AUTO":
            length = link.number(":ACQuire:MDEPth?")
        elif dx > 0:
            length = max(length, round(self._divisions * link.number(":TIMebase:MAIN:SCALe?") / dx))
        points = self._check_record(length, dx, envelope=link.ask(":ACQuire:TYPE?") == "PEAK")
        code, width, top = ("H", 2, 0xFFF0) if self._twelve_bit else ("B", 1, 0xFF)
        pieces = []
        for first, last in _pieces(points, self._PIECE_BYTES // width):
            # In this order the start never lies beyond the stop.
            link.write(f":WAVeform:STOP {last}", f":WAVeform:STARt {first}")
            pieces.append(link.block(":WAVeform:DATA?", code, last - first + 1))
        codes = np.concatenate(pieces)
        overrange = (codes == 0) | (codes >= top)
        return self._trace((codes - y_origin - y_reference) * dy, overrange, dx, x_origin - x_reference * dx)


_MAKERS: dict[str, type[_Keysight | _Tektronix | _Rigol]] = {
    "KEYSIGHT": _Keysight,
    "AGILENT": _Keysight,
    "TEKTRONIX": _Tektronix,
    "RIGOL": _Rigol,
}


def open_scope(address: str, channel: int = 1, *, visa_library: str = "", timeout_s: float = 10.0) -> Source:
    """Arm the oscilloscope at a VISA address, speaking the dialect of the maker that it names.

    `visa_library` is PyVISA's: "" takes an installed VISA if there is one, and "@py" the pure-Python one.
    `timeout_s` bounds each answer, and not the wait for a trigger.
    """
    if channel not in range(1, 9):
        raise DeviceError(f"an oscilloscope's channel is a number from 1 to 8, got {channel!r}")
    link = ScpiLink(address, visa_library=visa_library, timeout_s=timeout_s)
    try:
        identity = link.ask("*IDN?")
        maker, _, model = identity.upper().partition(",")
        for name, dialect in _MAKERS.items():
            if name in maker:
                return dialect(link, model.strip(), channel)
        raise DeviceError(
            f"{address} is {identity[:80]!r}, not a Keysight, Tektronix or Rigol oscilloscope; "
            "docs/digitisers.md shows how to add a source"
        )
    except BaseException:
        link.close()
        raise
