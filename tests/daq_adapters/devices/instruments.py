"""Loopback SCPI instruments that keep their vendors' awkward habits.

Each takes `signals`, one function of time since the trigger per shot, and is triggered a few status
queries after it is armed. Nothing here depends on the clock. Each starts from the instrument's unhelpful
defaults, and queues an error for a command that it does not know.
"""

import re
import socket
import threading
from contextlib import suppress

import numpy as np


def block(codes):
    data = codes.tobytes()
    return b"#9%09d" % len(data) + data


def short_form(header):
    """SCPI's capitals are the short form of a keyword."""
    return re.sub("[a-z]", "", header).lstrip(":")


class Instrument:
    line_end = b"\n"

    def __init__(self, signals, *, interval_s=1e-6, start_s=-1e-4, points=2400, span_v=4.0, centre_v=0.5):
        self.signals = list(signals)
        self.interval_s, self.start_s, self.points = interval_s, start_s, points
        self.span_v, self.centre_v = span_v, centre_v
        self.settings = dict(self.defaults)
        self.overrides = {}
        self.errors = []
        self.blocks = []
        self.steps = None  # status queries since arming; None while stopped
        self.memory = np.full(points, centre_v + span_v / 5)  # left over from earlier work
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"TCPIP::127.0.0.1::{self.port}::SOCKET"
        self.disconnected = threading.Event()
        threading.Thread(target=self._serve, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.close()

    def _serve(self):
        with suppress(OSError):
            connection, _ = self._listener.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with connection, connection.makefile("rb") as lines:
                for line in lines:
                    if not line.endswith(self.line_end):
                        continue
                    header, _, argument = line.decode().strip().partition(" ")
                    answer = self._answer(self.spelt(header), argument)
                    if answer is not None:
                        data = answer if isinstance(answer, bytes) else str(answer).encode()
                        connection.sendall(data + self.line_end)
        self.disconnected.set()

    def spelt(self, header):
        return short_form(header)

    def _answer(self, header, argument):
        if header in self.overrides:
            return self.overrides[header]
        if header == "*CLS":
            return self.errors.clear()
        if header in ("*IDN?", "*OPC?"):
            return self.identity if header == "*IDN?" else 1
        if header == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if header in self.settings:
            self.settings[header] = short_form(argument) if argument[0].isalpha() else argument
            return None
        if header[:-1] in self.settings and header.endswith("?"):
            return self.settings[header[:-1]]
        try:
            return self.command(header, argument)
        except KeyError:
            self.errors.append(f'-113,"Undefined header; {header}"')
            return None

    def step(self):
        """Let a little time pass: arming takes two steps, and the trigger comes at the fifth."""
        if self.steps is not None:
            self.steps += 1
            if self.steps >= 5 and self.signals:
                self.memory = self.signals.pop(0)(self.start_s + self.interval_s * np.arange(self.points))
                self.steps = None

    def send(self, codes):
        self.blocks.append(block(codes))
        return self.blocks[-1]


class Keysight(Instrument):
    identity = "KEYSIGHT TECHNOLOGIES,DSO-X 3024T,MY00000000,07.50"
    defaults = (
        ("CHAN1:DISP", 1),
        ("CHAN2:DISP", 0),
        ("TRIG:SWE", "AUTO"),
        ("ACQ:TYPE", "NORM"),
        ("WAV:SOUR", "CHAN2"),
        ("WAV:FORM", "BYTE"),
        ("WAV:BYT", "MSBF"),
        ("WAV:UNS", "0"),
        ("WAV:POIN", "1000"),
        ("WAV:POIN:MODE", "NORM"),
    )
    _armed_event = 1

    def command(self, header, argument):
        settings = self.settings
        if header in ("STOP", "SING"):
            self.steps = 0 if header == "SING" else None
            return None
        if header in ("AER?", "OPER:COND?"):
            self.step()
            self._armed_event |= self.steps == 2
            if header == "OPER:COND?":
                return "+4136" if self.steps is not None and self.steps >= 2 else "+4096"
            event, self._armed_event = self._armed_event, 0
            return f"+{event:d}"
        points = self.points if settings["WAV:POIN"] == "MAX" else 1000
        if settings["WAV:SOUR"] != "CHAN1" or (settings["ACQ:TYPE"], settings["WAV:POIN:MODE"]) == (
            "HRES",
            "RAW",
        ):
            points = 0
        dy = self.span_v / 65536
        reference = 32768 * int(settings["WAV:UNS"])
        if header == "WAV:PRE?":
            kind = ["NORM", "PEAK", "AVER", "HRES"].index(settings["ACQ:TYPE"])
            fields = (1, kind, points, 1, self.interval_s, self.start_s, 0, dy, self.centre_v, reference)
            return ",".join(f"{field:+.9E}" for field in fields)
        if header == "WAV:DATA?":
            assert settings["WAV:FORM"] == "WORD"
            codes = np.clip(np.round((self.memory[:points] - self.centre_v) / dy), -32512, 32512) + reference
            order = "<" if settings["WAV:BYT"] == "LSBF" else ">"
            return self.send(codes.astype(order + ("u2" if reference else "i2")))
        raise KeyError(header)


class Tektronix(Instrument):
    identity = "TEKTRONIX,MSO54,C000000,CF:91.1CT FV:1.44"
    defaults = (
        ("HEAD", "ON"),
        ("SEL:CH1", 1),
        ("SEL:CH2", 0),
        ("TRIG:A:MOD", "AUTO"),
        ("ACQ:STOPA", "RUNST"),
        ("DAT:SOU", "CH2"),
        ("DAT:ENC", "RIB"),
        ("DAT:STAR", "7"),
        ("DAT:STOP", "1000"),
        ("WFMO:BYT_N", "1"),
        ("WFMO:PT_F", "Y"),
    )
    counts_from_trigger = True  # PT_Off places the trigger on newer models; on older ones it is 0

    def _answer(self, header, argument):
        answer = super()._answer(header, argument)
        if answer is not None and self.settings["HEAD"] == "ON" and header[0] != "*":
            return f":{header[:-1]} {answer}"
        return answer

    def command(self, header, argument):
        settings = self.settings
        if header == "ACQ:STATE":
            self.steps = 0 if argument == "RUN" else None
            return None
        if header == "ACQ:STATE?":
            self.step()
            return int(self.steps is not None or settings["ACQ:STOPA"] != "SEQ")
        if header == "TRIG:STATE?":
            self.step()
            return "SAVE" if self.steps is None else "ARMED" if self.steps < 2 else "READY"
        first, last = int(settings["DAT:STAR"]) - 1, min(int(settings["DAT:STOP"]), self.points)
        dy, offset = self.span_v / 65536, 6400
        if header == "CURV?":
            assert (settings["DAT:SOU"], settings["WFMO:BYT_N"]) == ("CH1", "2")
            codes = np.clip(np.round((self.memory[first:last] - self.centre_v) / dy), -32768, 32767)
            return self.send(codes.astype({"RIB": ">i2", "SRI": "<i2"}[settings["DAT:ENC"]]))
        start_s = self.start_s + first * self.interval_s
        trigger_point = round(-start_s / self.interval_s) if self.counts_from_trigger else 0
        return {
            "*ESR?": 32 if self.errors else 0,
            "ALLE?": ",".join(self.errors),
            "HOR:RECO?": self.points,
            "WFMO:NR_P?": last - first,
            "WFMO:XIN?": self.interval_s,
            "WFMO:XZE?": start_s + trigger_point * self.interval_s,
            "WFMO:PT_O?": trigger_point,
            "WFMO:YMU?": dy,
            "WFMO:YOF?": offset,
            "WFMO:YZE?": self.centre_v + offset * dy,
        }[header]


class Rigol(Instrument):
    identity = "RIGOL TECHNOLOGIES,DS1104Z,DS1ZA000000000,00.04.05"
    defaults = (
        ("CHAN1:DISP", 1),
        ("CHAN2:DISP", 0),
        ("ACQ:TYPE", "NORM"),
        ("ACQ:MDEP", "AUTO"),
        ("WAV:SOUR", "CHAN2"),
        ("WAV:MODE", "NORM"),
        ("WAV:FORM", "ASC"),
        ("WAV:STAR", "1"),
        ("WAV:STOP", "1200"),
    )
    levels, reference, form, dtype, divisions = 256, 127, "BYTE", "u1", 12

    def command(self, header, argument):
        settings = self.settings
        if header in ("STOP", "SING"):
            self.steps = 0 if header == "SING" else None
            return None
        if header == "TRIG:STAT?":
            self.step()
            return "STOP" if self.steps is None or self.steps < 3 else "WAIT"
        dy = self.span_v / self.levels
        origin = round(-self.centre_v / dy)
        if header == "TIM:MAIN:SCAL?":
            return f"{self.points * self.interval_s / self.divisions:e}"
        if header == "WAV:PRE?":
            # It counts the span that is chosen for transfer, and not the memory.
            points = min(int(settings["WAV:STOP"]), self.points) - int(settings["WAV:STAR"]) + 1
            return f"0,2,{points},1,{self.interval_s:e},{self.start_s:e},0,{dy:e},{origin},{self.reference}"
        if header == "WAV:DATA?":
            assert (settings["WAV:SOUR"], settings["WAV:FORM"]) == ("CHAN1", self.form)
            volts = self.memory[int(settings["WAV:STAR"]) - 1 : int(settings["WAV:STOP"])]
            codes = np.clip(np.round(volts / dy) + origin + self.reference, 0, self.levels - 1).astype(
                self.dtype
            )
            return self.send(codes if codes.nbytes <= 250_000 and self.steps is None else codes[:0])
        raise KeyError(header)


class Rigol12Bit(Rigol):
    identity = "RIGOL TECHNOLOGIES,DHO924,DHO9A000000000,00.01.02"
    levels, reference, form, dtype, divisions = 65536, 32768, "WORD", "<u2", 10


class RedPitayaBoard(Instrument):
    """A circular buffer that gets 8192 + delay samples after the trigger, a while after it says TD.

    Each sample stands for the middle of `decimation` clocks. `phase`, 0 to 1, places the trigger in one.
    """

    identity = "REDPITAYA,INSTR2020,0,01-02"
    line_end = b"\r\n"
    defaults = (
        ("ACQ:DEC:F", "1024"),
        ("ACQ:AVG", "OFF"),
        ("ACQ:SOUR1:GAIN", "LV"),
        ("ACQ:SOUR2:GAIN", "LV"),
        ("ACQ:DATA:U", "RAW"),
        ("ACQ:DATA:FORMAT", "BIN"),
        ("ACQ:TR:DLY", "0"),
        ("ACQ:TR:LEV", "0"),
    )
    size = 16384

    def __init__(self, signals, phase=0.5):
        self.phase = phase
        self.trigger = None
        self._started = False
        self._position = 11_000
        self._filled = True
        super().__init__(signals, points=self.size, centre_v=0.0)

    def _answer(self, header, argument):
        if header == "ACQ:TR:LEV":  # It is turned into counts at once, by the gain of that moment.
            self.level_of_full_scale = {
                n: float(argument) / (20 if self.settings[f"ACQ:SOUR{n}:GAIN"] == "HV" else 1) for n in (1, 2)
            }
        return super()._answer(header, argument)

    def spelt(self, header):
        return header if header == "ACQ:DEC:Factor" else short_form(header)  # not in OS 2.00-30

    def _clocks_late(self, decimation):
        """As simulated from rp_decim.v and its neighbours: -51 to -27 for the pin at decimation 25."""
        spread = self.phase * (decimation - 1)
        if not self.trigger.startswith("EXT"):
            return spread + 0.5
        return spread - (decimation - 1) / 2 - (39 if decimation >= 16 else 2)

    def _advance(self):
        if self.steps is None:
            return
        self.steps += 1
        if self.steps == 3 and not self.signals:
            self.steps = 2
        if self.steps == 8:
            self._position = (self._position + 4321) % self.size
            decimation = int(self.settings["ACQ:DEC:F"])
            after = np.arange(-self.size, 0) + self.size // 2 + int(self.settings["ACQ:TR:DLY"])
            volts = self.signals.pop(0)((after * decimation + self._clocks_late(decimation)) / 125e6)
            step = {"LV": 1, "HV": 20}[self.settings["ACQ:SOUR1:GAIN"]] / 8192
            self.memory[(self._position + after) % self.size] = (
                np.clip(np.round(volts / step), -8192, 8191) * step
            )
            self.steps, self._filled, self._started = None, True, False

    def command(self, header, argument):
        if header == "ACQ:RST":
            self.settings.update(self.defaults)
        elif header == "ACQ:DEC":
            self.settings["ACQ:DEC:F"] = argument
        elif header == "ACQ:START":
            self._started = True
        elif header == "ACQ:TR":
            self.trigger = argument
            if self._started:
                self.steps, self._filled = 0, False
        elif header == "ACQ:TR:STAT?":
            self._advance()
            return "WAIT" if self.steps is not None and self.steps < 3 else "TD"
        elif header == "ACQ:TR:FILL?":
            self._advance()
            return int(self._filled)
        elif header == "ACQ:SOUR1:DATA:STA:N?":
            assert (self.settings["ACQ:DATA:U"], self.settings["ACQ:DATA:FORMAT"]) == ("VOLTS", "ASCII")
            first, count = map(int, argument.split(","))
            return "{" + ",".join(f"{v:f}" for v in self.memory[(first + np.arange(count)) % self.size]) + "}"
        else:
            rate = 125e6 / int(self.settings["ACQ:DEC:F"])
            return {"ACQ:SRAT?": f"{rate:9.0f} Hz", "ACQ:TPOS?": self._position}[header]
        return None
