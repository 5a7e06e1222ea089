"""Units and column headings, as instruments and people write them."""

from __future__ import annotations

import math
import re
import unicodedata

# NFKC turns the micro sign into the Greek letter.
_PREFIXES = {"": 1.0, "f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3}
_SPELT = {
    1e-12: "pico piko",
    1e-9: "nano н 纳 ナノ",
    1e-6: "micro mikro мк 微 マイクロ",
    1e-3: "milli mili м 毫 ミリ",
    1e3: "kilo к 千",
}
_ALL_PREFIXES = _PREFIXES | {word: scale for scale, words in _SPELT.items() for word in words.split()}
_SECOND = (
    "s sec secs second seconds sek sekunde sekunden sekunder sekundy seconde secondes seconden secondi "
    "secondo seg segundo segundos с сек 秒 초"
)
_VOLT = "v volt volts voltio voltios vdc vac vpk vpp vrms в вольт 伏 伏特 ボルト"


def _multiples(words: str) -> dict[str, float]:
    return {prefix + word: scale for prefix, scale in _ALL_PREFIXES.items() for word in words.split()}


_SECONDS = _multiples(_SECOND) | {"min": 60.0}
_VOLTS = _multiples(_VOLT)
_RADIANS = (
    dict.fromkeys(["rad", "radian", "radians"], 1.0)
    | dict.fromkeys(["°", "deg", "degree", "degrees"], math.pi / 180)
    | dict.fromkeys(["pi", "π"], math.pi)
    | dict.fromkeys(["2pi", "2π", "turn", "turns", "cycle", "cycles"], math.tau)
    | {"mrad": 1e-3}
)
_POWER = re.compile(r"[x×*]?(?:10\^?|1?e)\{?[-−](\d\d?)\}?[*·]?(\D+)")  # "10^-6 s"
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s(?:ec)?|sps|samples?/s(?:ec(?:ond)?)?|sa)?")

_TIME_WORDS = (
    "t time times timestamp timestamps timebase timeaxis timevec tvec zeit zeitstempel temps tiempo tempo "
    "tijd tid aika czas cas ido zaman время 时间 時間 時刻 시간 xvalue"
)
_INDEX_WORDS = (
    "index idx sample samples sequence seq point points pt pts n no nr num number i k row # "
    "indice punkt muestra echantillon 序号"
)
_SEGMENT_WORDS = (
    "segment seg frame shot record acquisition sweep run capture waveform chunk block trial repeat burst"
)
TIME_WORDS, INDEX_WORDS, SEGMENT_WORDS = (
    frozenset(words.split()) for words in (_TIME_WORDS, _INDEX_WORDS, _SEGMENT_WORDS)
)

_BRACKETED = re.compile(r"(.*?)\s*(?:\bin\s*)?[(\[{<]\s*(?:in\s+)?([^()\[\]{}<>]*?)\s*[)\]}>]", re.S)
_TRAILING = re.compile(r"(.*?)(?:(?:^|[\s_]+)(?i:in|en|em)[\s_]+|\s*[/,:_-]\s*|[\s.]+)([^\s/,:_.-]+)", re.S)
_JOINED = re.compile(
    r"(?i:(ch\d+)([mu]?v))|(time|Time|t)([MUNmunμ]s|Sec|Seconds)|([Vv]olt(?:age)?|[Ss]ignal)(M[Vv])"
    r"|(\w+?)([mμ]V)"
)


def tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().strip("\"'").strip()


def words(text: str) -> list[str]:
    """Lower-case words without accents; snake_case and camelCase are split."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(text))
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", spaced.lower()))
    return re.findall(r"[^\W_]+|#", unicodedata.normalize("NFC", plain))


def _bare(unit: str) -> str:
    # The micro sign also comes as TeX writes it, and as UTF-8 looks after a trip through Latin-1.
    unit = re.sub(r"\$?\\mu ?\$?|Âμ|Î1⁄4", "μ", tidy(unit))
    return unit.strip("()[]{}<> .").replace(" ", "").lower()


def _size(unit: str, known: dict[str, float]) -> float | None:
    unit = _bare(unit)
    if match := _POWER.fullmatch(unit):
        return known.get(match[2]) and known[match[2]] * 10.0 ** -int(match[1])
    return known.get(unit)


def seconds_per(unit: str) -> float | None:
    """The size of a unit of time in seconds; None for anything else."""
    return _size(unit, _SECONDS)


def volts_per(unit: str) -> float | None:
    """The size of a unit of voltage in volts; None for anything else. Capital MV is read as millivolts."""
    return _size(unit, _VOLTS)


def hertz_per(unit: str) -> float | None:
    match = _HERTZ.fullmatch(tidy(unit).replace(" ", ""))
    if match is None:
        return {"khz": 1e3, "mhz": 1e6, "ghz": 1e9}.get(_bare(unit))
    return {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}[match[1]]


def radians_per(unit: str) -> float | None:
    """The size of a unit of angle in radians; None for anything else."""
    return _RADIANS.get(_bare(unit))


def is_unit(text: str) -> bool:
    return bool(seconds_per(text) or volts_per(text))


def is_time_name(name: str) -> bool:
    parts = words(name)
    if "".join(parts) in TIME_WORDS:
        return True
    # "Elapsed time" and "CH1 time" are clocks; "time tag" and "rise time" are not.
    other = [part for part in parts if part not in TIME_WORDS - {"t"}]
    qualifier = r"elapsed|rel|relative|abs|absolute|sample|axis|x|ch|channel|ch\d+|\d+|[a-d]"
    return len(other) < len(parts) and all(re.fullmatch(qualifier, part) for part in other)


def split_heading(heading: str) -> tuple[str, str]:
    """Name and unit of "Time (ms)", "U/mV", "C1 in V", "time_us" and the like; the unit is "" if unstated."""
    text = tidy(heading)
    if match := _BRACKETED.fullmatch(text):
        name, unit = match.groups()
        # "(Input 1)" and "(Trigger)" are part of a name.
        short = len(unit) <= 3 and not re.search(r"\d", unit) and not text.startswith("V(")
        scaled = re.search(r"[\^/*]|\d.*\b[mμu]?[Vs]$", unit)
        if short or scaled or is_unit(unit) or is_time_name(name) or text.endswith("]"):
            return name.rstrip("_ "), unit
    if (match := _TRAILING.fullmatch(text)) and is_unit(match[2]):
        return match[1], match[2]
    # "CH1 (mV) filtered"
    for match in re.finditer(r"\s*[(\[]([^()\[\]]+)[)\]]", text):
        if is_unit(match[1]):
            return text[: match.start()] + text[match.end() :], match[1]
    if match := _JOINED.fullmatch(text):
        name, unit = (group for group in match.groups() if group)
        return name, unit
    # "probe_mV_raw", "ms_time"
    parts = text.split("_")
    if len(parts) > 1 and len(units := [p for p in parts if re.fullmatch(r"[mμun][sV]", p)]) == 1:
        return "_".join(part for part in parts if part != units[0]), units[0]
    # "time_h" and "t_ks" end in a unit, though not one known here. "T_room" and "t_1" are names of their own.
    if (match := _TRAILING.fullmatch(text)) and is_time_name(match[1]) and not is_time_name(text):
        named = len(match[1]) == 1 and not re.fullmatch(r"t.[^\d]{1,2}|.\s*/.*|.\s+(?:in|en|em)\s.*", text)
        if not named:
            return match[1], match[2] if len(match[2]) <= 4 else ""
    return text, text if is_unit(text) else ""
