"""What a file says about its samples in headers, attributes and scalar variables."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

from daq_adapters.errors import FileFormatError
from daq_adapters.files.numbers import leading_number
from daq_adapters.files.options import option
from daq_adapters.files.units import hertz_per, seconds_per, split_heading, tidy, volts_per, words

# Each fact under the names it goes by, without case or punctuation. Earlier names are trusted more.
_NAMES = {
    "interval": "xincrement xincr xinc deltax wfincrement hresolution tinc tinterval sampleinterval "
    "samplinginterval sampleperiod samplingperiod timeinterval timestep timeincrement deltat dt increment "
    "interval signalresolution horizontalinterval xinterval xstep abtastintervall abtastperiode abtastzeit "
    "intervall inkrement intervalle intervalo "
    "periodedechantillonnage intervalledechantillonnage intervalodemuestreo 采样间隔 サンプリング間隔",
    "rate": "samplerate samplingrate samplefrequency samplingfrequency samplefreq samplingfreq "
    "acquisitionrate scanrate fs srate rate abtastrate abtastfrequenz frequencedechantillonnage "
    "frecuenciademuestreo 采样率 サンプリング周波数",
    "start": "xorigin xorg xzero x0 wfstartoffset hoffset xstart tstart t0 starttime startzeit "
    "start debut inicio",
    "trigger_index": "zeroindex triggerpoint triggerindex pretriggersamples",
    # Makers count these in seconds, samples or per cent, from either end or the middle of the record.
    "other_start": "triggerposition triggeraddress triggeroffset triggerdelay pretrigger pretriggertime "
    "timeoffset timedelay xoffset horizontaloffset horizontalposition horizontaldelay delay",
    "unit": "yunitlabel unitstring niunitdescription verticalunits verticalunit yunits yunit vunit "
    "valueunit valueunits voltageunit units unit einheit unite unidad 单位",
    "time_unit": "xunitlabel wfxunitstring horizontalunits horizontalunit xunits xunit hunit timeunit "
    "timeunits zeiteinheit xdimension",
    "source": "tracename source channelname channeldata channel kanal",
    "segments": "segments numsegments fastframecount",
    "segment_size": "segmentsize recordlength",
    "scale": "yincrement yinc ymult scalefactor",
    "offset": "yorigin yorg yzero addoffset",
    "zero_count": "yreference yref yoff",
    "factor": "multiplier scalingfactor conversionfactor",  # which may or may not have been applied
    "division": "verticalscale voltsperdivision voltsdiv vdiv",
    "other_scale": "scale gain voltspercount lsb",
    "clock": "sampleclock clock",  # an interval or a rate, as its unit says
    "mode": "ptfmt pointformat acquisitionmode acquiremode acqmode acquisitiontype samplemode decimationmode",
}
# Words by which a key that is not listed above still seems to give a time base or a scale.
_CLOCK_HINT = re.compile(
    r"\b(rate|interval|period|clo?c?k|step|spacing|resolution|time ?base|delta|dx|dwell|freq\w*|duration)\b"
)
_SCALE_HINT = re.compile(
    r"scal(e|ing)|gain|factor|mult|slope|lsb|conversion|calibration|sensitivity|resolution|range|bits"
)
_FACTS = {name: (fact, rank) for fact, names in _NAMES.items() for rank, name in enumerate(names.split())}
_TEXTS = ("unit", "time_unit", "source", "mode")

_LEAST = 1000  # the rank of the least trusted name


def _look_up(key: str) -> tuple[str, int, str] | None:
    """The fact that `key` names, how far it is trusted, and the unit that the key itself gives."""
    if len(key) > 80:
        return None
    key = key.strip(" \t#%/!:=")
    name, unit = split_heading(key)
    parts = words(key)
    choices = [("".join(parts), ""), ("".join(words(name)), unit)]
    if len(parts) > 1 and hertz_per(parts[-1]):
        choices.append(("".join(parts[:-1]), parts[-1]))
    # "ADC sample rate", "Actual sampling interval"
    if qualified := re.fullmatch(
        r"(?:adc|daq|ai|actual|effective|digiti[sz]er|scope)(sampl.+)", choices[1][0]
    ):
        choices.append((qualified[1], unit))
    return next(((*_FACTS[name], unit) for name, unit in choices if name in _FACTS), None)


def is_key(text: str) -> bool:
    return _look_up(text) is not None


def _quantity(text: str, decimal: str) -> tuple[float, str] | None:
    text = re.sub(r"^[A-Za-z]\w*:", "", tidy(text))  # "CH1:2e-6"
    # A header need not share the table's decimal mark.
    for mark in (decimal, "," if decimal == "." else "."):
        found = leading_number(text, mark)
        if found and not re.search(r"\d", found[1]):
            return found
    return None


class Metadata:
    """Facts gathered from (key, value) pairs. Of unknown keys, only those that may matter are kept."""

    def __init__(self, pairs: Iterable[tuple[str, Any]] = (), decimal: str = ".") -> None:
        self._facts: dict[str, tuple[int, Any, str]] = {}
        for key, value in pairs:
            known = _look_up(key)
            if known is None:
                self._note(key, value, decimal)
                continue
            fact, rank, unit = known
            if fact in _TEXTS:
                if not isinstance(value, str) or not tidy(value):
                    continue
                value = re.sub(r"^\w+:", "", tidy(value)).strip()
            elif isinstance(value, str):
                if (found := _quantity(value, decimal)) is None:
                    continue
                value, unit = found[0], found[1] or unit
            elif not isinstance(value, int | float) or not math.isfinite(value):
                continue
            if fact == "clock":
                # A bare clock rate may be the converter's own, from before decimation.
                fact, rank = ("interval", _LEAST) if seconds_per(unit) else ("rate", _LEAST)
                if fact == "rate" and len(words(split_heading(key)[0])) == 1:
                    self._note(key, f"{value:g} {unit}", decimal)
                    continue
            if fact not in self._facts or rank <= self._facts[fact][0]:
                self._facts[fact] = rank, value, unit

    def _note(self, key: str, value: Any, decimal: str) -> None:
        found = _quantity(str(value)[:80], decimal) if isinstance(value, str | int | float) else None
        if found is None or not found[0] or len(key) > 80:
            return
        name, unit = " ".join(words(key)), found[1] or split_heading(key)[1]
        sampled = re.search(r"(?i)sa?/s|sps|/(?:pt|point|sample)|per (?:point|sample)", f"{key} {unit}")
        if sampled or (_CLOCK_HINT.search(name) and not volts_per(unit)):
            self._facts.setdefault("other_clock", (_LEAST, f"{tidy(key)} = {value}", ""))
        counted = re.search(r"(?i)(?:/|per[ _]?)(?:count|bit|code|adu|digit)", f"{key} {unit}")
        about_time = re.search(r"time|horizontal|\bx\b", name) or seconds_per(unit)
        if (counted or _SCALE_HINT.search(name)) and not about_time and found[0] != 1:
            self._facts.setdefault("other_scale", (_LEAST, *found))

    def over(self, general: Metadata) -> Metadata:
        """These facts, completed by those of the enclosing group or file."""
        merged = Metadata()
        merged._facts = general._facts | self._facts
        if self._facts.keys() & {"interval", "rate"}:
            for fact in {"interval", "rate"} - self._facts.keys():
                merged._facts.pop(fact, None)
        return merged

    def completed(self, pairs: Iterable[tuple[str, Any]]) -> Metadata:
        return self.over(Metadata(pairs))

    def of_complex(self) -> Metadata:
        """Tektronix gives the rate of complex samples, but counts I and Q apart in the other settings."""
        interval, rate = self.number("interval"), self.number("rate")
        if not (interval and rate and abs(interval * rate - 0.5) < 1e-6):
            return self
        return Metadata([("dt", 2 * interval), ("t0", self.start_s(interval))]).over(self)

    def text(self, fact: str) -> str:
        value = self._facts[fact][1] if fact in self._facts else ""
        # LabVIEW names the dimension, and means its SI unit.
        return "s" if fact == "time_unit" and value.lower() == "time" else value

    def number(self, fact: str) -> float | None:
        return float(self._facts[fact][1]) if fact in self._facts else None

    def _seconds(self, fact: str, time_unit: str | None) -> float | None:
        if fact not in self._facts:
            return None
        _, value, unit = self._facts[fact]
        unit = unit or time_unit or self.text("time_unit") or "s"
        if (scale := seconds_per(unit)) is None:
            raise FileFormatError(
                f"the header gives its {fact} in {unit!r}, which is no unit of time; if this is a record "
                f"against time, give {option('time_unit')} or {option('sample_rate_hz')}"
            )
        return value * scale

    def interval_s(self, time_unit: str | None = None) -> float | None:
        interval = self._seconds("interval", time_unit)
        if interval is not None and not 0 < interval < math.inf:
            interval = None
        _, rate, unit = self._facts.get("rate", (0, 0.0, ""))
        rate *= hertz_per(unit) or 0.0
        if not 0 < rate < math.inf:
            return interval
        if interval and abs(interval * rate - 1) > 1e-3:
            raise FileFormatError(
                f"the header gives both an interval of {interval:g} s and a rate of {rate:g} Hz, and there "
                f"is no time column to decide; give {option('sample_rate_hz')}"
            )
        return interval or 1 / rate

    def start_s(self, interval_s: float, time_unit: str | None = None) -> float | None:
        start = self._seconds("start", time_unit)
        index = self.number("trigger_index")
        return -index * interval_s if start is None and index is not None else start
