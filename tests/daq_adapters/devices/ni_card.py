"""A stand-in for the C driver underneath the real `nidaqmx` package."""

from collections import deque

import numpy as np
from nidaqmx import DaqError, DaqReadError, utils
from nidaqmx.constants import AcquisitionType, ChannelType

RETRIGGERABLE, BUFFER_SIZE = 0x190F, 0x186C


class Card:
    """Digitises one of `signals` per trigger. `burst` samples arrive during each read.

    `overflows` maps a count of samples acquired to the error that is raised from then until a restart.
    """

    driver_version = (24, 5)

    def __init__(self, monkeypatch, signals, *, burst=700, overflows=None, retriggers=True):
        monkeypatch.setattr(utils, "_select_interpreter", lambda *_: self)
        self.signals = deque(signals)
        self.burst, self.overflows, self.retriggers = burst, dict(overflows or {}), retriggers
        self.attributes = {}
        self.reads = []
        self.running = self.cleared = False
        self.ever_acquired = 0

    def create_task(self, name):
        return object(), True

    def clear_task(self, task):
        self.cleared = True

    def get_task_attribute_string(self, task, attribute):
        return "task"

    def get_read_attribute_string(self, task, attribute):
        return {0x1823: self.channel}[attribute]  # the channels to read, which nidaqmx 1.0 asks for

    def get_chan_attribute_int32(self, task, channel, attribute):
        return {0x187F: ChannelType.ANALOG_INPUT.value}[attribute]

    def get_task_attribute_uint32(self, task, attribute):
        return len(utils.unflatten_channel_string(self.channel))

    def create_ai_voltage_chan(self, task, channel, name, terminal, low, high, units, scale):
        if not channel.startswith("Dev1/"):
            raise DaqError("Device identifier is invalid.\nDevice Specified: " + channel, -200220)
        self.channel, self.terminal = channel, terminal
        self.range_v = next(span for span in (1, 2, 5, 10) if span >= high)

    def internal_get_last_created_chan(self):
        return self.channel

    def get_chan_attribute_double(self, task, channel, attribute):
        return {0x17DD: self.range_v, 0x17DE: -self.range_v}[attribute]

    def cfg_samp_clk_timing(self, task, rate, source, edge, mode, samples):
        assert mode == AcquisitionType.FINITE.value
        self.rate_hz = 100e6 / (100e6 // rate)
        self.samples = self.attributes[BUFFER_SIZE] = samples

    def get_timing_attribute_double(self, task, attribute):
        return {0x1344: self.rate_hz}[attribute]

    def cfg_dig_edge_start_trig(self, task, source, edge):
        self.trigger = (source, edge)

    def set_trig_attribute_bool(self, task, attribute, value):
        self.attributes[attribute] = value

    set_buffer_attribute_uint32 = set_trig_attribute_bool

    def reset_trig_attribute(self, task, attribute):
        del self.attributes[attribute]

    def task_control(self, task, action):
        if self.attributes.get(RETRIGGERABLE) and not self.retriggers:
            raise DaqError("Specified property is not supported by the device.", -200452)

    def start_task(self, task):
        assert not self.running
        self.running, self.error, self.acquired = True, None, 0
        self.buffer, self.shot = np.empty(0), np.empty(0)

    def stop_task(self, task):
        self.running = False
        if self.error:
            raise DaqError("Overflow.", self.error)

    def acquire(self, count):
        while count:
            if not len(self.shot):
                if not self.signals or (self.acquired and not self.attributes.get(RETRIGGERABLE)):
                    return
                step = 2.1 * self.range_v / 65536
                volts = self.signals.popleft()(np.arange(self.samples) / self.rate_hz)
                self.shot = np.clip(np.round(volts / step), -32768, 32767) * step
            new, self.shot = self.shot[:count], self.shot[count:]
            self.buffer = np.concatenate([self.buffer, new])
            count -= len(new)
            self.acquired += len(new)
            self.ever_acquired += len(new)
            if len(self.buffer) > self.attributes[BUFFER_SIZE]:
                self.error = -200279
            for at in [at for at in self.overflows if at <= self.ever_acquired]:
                self.error = self.overflows.pop(at)

    def get_read_attribute_uint32(self, task, attribute):
        return {0x1223: len(self.buffer), 0x217B: 1}[attribute]

    def get_read_attribute_uint64(self, task, attribute):
        return {0x192A: self.acquired}[attribute]

    def read_analog_f64(self, task, count, timeout, fill_mode, array):
        assert self.running
        self.reads.append(count)
        self.acquire(self.burst)
        if self.error:
            array[:] = 9.0
            raise DaqReadError("Overflow.", self.error, count // 2)
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        array[: len(taken)] = taken
        if len(taken) < count:
            raise DaqReadError("Some or all of the samples have not yet been acquired.", -200284, len(taken))
        return array, count
