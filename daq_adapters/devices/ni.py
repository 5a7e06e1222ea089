"""National Instruments cards, through NI-DAQmx."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from daq_adapters.devices.source import Chunk, DeviceError, Source, blank_overrange, check_positive
from daq_adapters.errors import AdapterWarning, require
from daq_adapters.trace import Trace

TERMINALS = ("default", "diff", "rse", "nrse", "pseudo-diff")

_TIMED_OUT = -200284
_PROPERTY_NOT_SUPPORTED = -200452
_OVERFLOWS = {
    -200279: "the driver's buffer was overwritten before it was read",
    -200222: "the driver's buffer filled up",
    -200283: "the driver's intermediate buffer filled up",
    -200613: "the driver's buffer filled up",
    -200361: "the card's own memory overflowed",
    -200010: "the card's own memory overflowed",
    -209829: "the card's own memory overflowed",
    -200714: "the driver could not move the samples off the card fast enough",
}
_BUFFER_S = 2.0
_SMALLEST_READ_S = 1e-3


class NiDaq(Source):
    """A finite, retriggerable acquisition of `samples` per edge at `trigger`, delivered while it runs.

    The driver returns one unbroken stream, which is split into shots by count. `sample_rate_hz` is the
    rate asked for; the attribute of that name and the chunks give the rate that the card's clock makes.
    """

    def __init__(
        self,
        channel: str,
        *,
        trigger: str,
        sample_rate_hz: float,
        samples: int,
        range_v: float = 10.0,
        edge: str = "rising",
        terminal: str = "default",
    ) -> None:
        check_positive(sample_rate_hz=sample_rate_hz, samples=samples, range_v=range_v)
        if edge not in ("rising", "falling"):
            raise DeviceError(f"edge must be 'rising' or 'falling', got {edge!r}")
        if terminal not in TERMINALS:
            raise DeviceError(f"terminal must be one of {', '.join(TERMINALS)}, got {terminal!r}")
        self._ni = require("nidaqmx", "ni")
        self._channel = channel
        self._samples = samples
        self._shot = 0
        self._position = 0
        self._shot_at_start = 0
        self._ready: deque[Chunk] = deque()
        self._closed = False
        with self._errors():
            self._task = self._ni.Task()
            try:
                self._configure(trigger, sample_rate_hz, range_v, edge, terminal)
                self._task.start()
            except BaseException:
                self.close()
                raise

    def _configure(self, trigger: str, rate_hz: float, range_v: float, edge: str, terminal: str) -> None:
        constants, task = self._ni.constants, self._task
        channel = task.ai_channels.add_ai_voltage_chan(
            self._channel,
            terminal_config=constants.TerminalConfiguration[terminal.upper().replace("-", "_")],
            min_val=-range_v,
            max_val=range_v,
        )
        if task.number_of_channels != 1:
            raise DeviceError(f"{self._channel} names {task.number_of_channels} channels; give one")
        task.timing.cfg_samp_clk_timing(
            rate_hz, sample_mode=constants.AcquisitionType.FINITE, samps_per_chan=self._samples
        )
        task.triggers.start_trigger.cfg_dig_edge_start_trig(trigger, constants.Edge[edge.upper()])
        self._retriggerable = self._make_retriggerable()
        self.sample_rate_hz = float(task.timing.samp_clk_rate)
        self._limits_v = (channel.ai_min, channel.ai_max)
        if self._retriggerable:
            # A finite task gets a buffer of one shot, which the next trigger would overwrite.
            shots = 2 * max(2, round(_BUFFER_S * self.sample_rate_hz / self._samples / 2))
            task.in_stream.input_buf_size = shots * self._samples
        self._smallest_read = max(1, round(_SMALLEST_READ_S * self.sample_rate_hz))
        self._reader = require("nidaqmx.stream_readers", "ni").AnalogSingleChannelReader(task.in_stream)
        # A committed task keeps its resources when stopped, so it restarts quickly.
        task.control(constants.TaskMode.TASK_COMMIT)

    def _make_retriggerable(self) -> bool:
        start_trigger = self._task.triggers.start_trigger
        try:
            start_trigger.retriggerable = True
            self._task.control(self._ni.constants.TaskMode.TASK_VERIFY)
        except self._ni.DaqError as error:
            if error.error_code != _PROPERTY_NOT_SUPPORTED:
                raise
            with suppress(self._ni.DaqError):
                del start_trigger.retriggerable
            warnings.warn(
                f"{self._channel} cannot retrigger in hardware: it is re-armed after each shot, "
                "and misses triggers that come meanwhile",
                AdapterWarning,
                stacklevel=4,
            )
            return False
        return True

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self._ni.errors.Error as error:
            raise DeviceError(f"NI-DAQmx, {self._channel}: {' '.join(str(error).split())}") from error

    def read(self, timeout_s: float) -> Chunk | None:
        if not self._ready:
            with self._errors():
                try:
                    self._split(self._acquire(timeout_s))
                except self._ni.DaqError as error:
                    if error.error_code not in _OVERFLOWS:
                        raise
                    self._recover(error.error_code)
        return self._ready.popleft() if self._ready else None

    def _acquire(self, timeout_s: float) -> np.ndarray:
        # Each call into the driver has a fixed cost, so a backlog is taken in one. Never waiting for
        # samples beyond this shot keeps its tail from being held until the next trigger.
        wanted = min(self._smallest_read, self._samples - self._position)
        volts = np.empty(max(wanted, self._task.in_stream.avail_samp_per_chan))
        try:
            count = self._reader.read_many_sample(volts, len(volts), timeout=timeout_s)
        except self._ni.DaqReadError as error:
            if error.error_code != _TIMED_OUT:
                raise
            # These have left the driver's buffer: dropping them would shift every later shot.
            count = error.samps_per_chan_read
        volts = volts[:count]
        low, high = self._limits_v
        return blank_overrange(volts, (volts <= low) | (volts >= high), self._channel)

    def _split(self, volts: np.ndarray) -> None:
        while len(volts):
            room = self._samples - self._position
            piece, volts = volts[:room], volts[room:]
            self._ready.append(Chunk(self._trace(piece), last=len(piece) == room))
            self._position += len(piece)
            if self._position == self._samples:
                self._shot, self._position = self._shot + 1, 0
                if not self._retriggerable:
                    self._restart()

    def _trace(self, volts: np.ndarray) -> Trace:
        interval_s = 1 / self.sample_rate_hz
        return Trace(volts, interval_s, self._position * interval_s, self._channel, "V", self._shot)

    def _recover(self, code: int) -> None:
        """Give up the count, which no longer locates the samples, and begin again at the next trigger."""
        following = self._shot + 1
        with suppress(self._ni.DaqError):
            begun = -(-self._task.in_stream.total_samp_per_chan_acquired // self._samples)
            following = max(following, self._shot_at_start + begun)
        loss = f"{_OVERFLOWS[code]} (NI-DAQmx {code}): lost from sample {self._position} of this shot"
        if following > self._shot + 1:
            loss += f" to the end of shot {following - 1}"
        self._ready.append(Chunk(self._trace(np.empty(0)), loss=loss))
        self._shot, self._position = following, 0
        self._restart()

    def _restart(self) -> None:
        try:
            self._task.stop()
        except self._ni.DaqError as error:
            # Stopping reports a task's standing error once more.
            if error.error_code not in _OVERFLOWS:
                raise
        self._shot_at_start = self._shot
        self._task.start()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            with suppress(self._ni.errors.Error):
                self._task.close()
