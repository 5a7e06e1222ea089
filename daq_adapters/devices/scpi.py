"""A SCPI conversation over PyVISA, whose failures name the instrument and the command."""

from __future__ import annotations

import math
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from daq_adapters.devices.source import POLL_INTERVAL_S, DeviceError, check_positive
from daq_adapters.errors import require


class ScpiLink:
    """One open VISA resource. Only the given address is contacted: nothing is searched for."""

    def __init__(
        self, address: str, *, visa_library: str = "", timeout_s: float = 10.0, line_end: str = "\n"
    ) -> None:
        check_positive(timeout_s=timeout_s)
        pyvisa = require("pyvisa", "visa")
        self.address = address
        self.timeout_s = timeout_s
        if "::" not in address:
            raise DeviceError(
                f"{address!r} is not a VISA address such as TCPIP::HOST::INSTR, TCPIP::HOST::5025::SOCKET "
                "or USB::VENDOR::PRODUCT::SERIAL::INSTR"
            )
        with self._errors("opening"):
            # The manager is shared by the whole process, so it is not ours to close.
            self._resource = pyvisa.ResourceManager(visa_library).open_resource(
                address, open_timeout=round(1000 * timeout_s)
            )
            self._resource.timeout = 1000 * timeout_s
            self._resource.write_termination = line_end
            self._resource.encoding = "latin-1"
            self._resource.chunk_size = 1 << 20
            # The other buses mark the end of a message themselves.
            if address.upper().endswith("SOCKET") or address.upper().startswith("ASRL"):
                self._resource.read_termination = "\n"
            if address.upper().endswith("SOCKET"):
                self._send_at_once(pyvisa.constants.VI_ATTR_TCPIP_NODELAY)

    def _send_at_once(self, nodelay: int) -> None:
        """Set TCP_NODELAY. Without it a command that follows another waits some 40 ms, and triggers pass."""
        # PyVISA-py leaves it off, unlike other VISA libraries, and its attribute for it cannot be set.
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        if isinstance(connection := getattr(session, "interface", None), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            with suppress(Exception):  # It is the default there, and a simulator may not know it.
                self._resource.set_visa_attribute(nodelay, True)

    @contextmanager
    def _errors(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # PyVISA's backends raise anything, bare Exception included.
            reason = " ".join(str(error).split())[:300]
            raise DeviceError(f"{self.address}: {doing} failed: {reason}") from error

    def write(self, *commands: str) -> None:
        for command in commands:
            with self._errors(command):
                self._resource.write(command)

    def ask(self, query: str) -> str:
        with self._errors(query):
            return str(self._resource.query(query)).strip()

    def numbers(self, query: str, count: int) -> np.ndarray:
        """Ask for `count` finite numbers, separated by commas."""
        answer = self.ask(query)
        try:
            values = np.array(answer.strip("{}").removesuffix("Hz").split(","), dtype=float)
        except ValueError:
            values = np.array([math.nan])
        if len(values) != count or not np.isfinite(values).all():
            expected = "a number" if count == 1 else f"{count} numbers"
            raise DeviceError(f"{self.address}: expected {expected} from {query}, got {answer[:80]!r}")
        return values

    def number(self, query: str) -> float:
        return float(self.numbers(query, 1)[0])

    def block(self, query: str, code: str, count: int) -> np.ndarray:
        """Ask for an IEEE 488.2 block of `count` little-endian integers of the `struct` type `code`."""
        with self._errors(query):
            values = self._resource.query_binary_values(
                query, datatype=code, is_big_endian=False, container=np.array
            )
        if len(values) != count:
            raise DeviceError(f"{self.address}: expected {count} points from {query}, got {len(values)}")
        return np.asarray(values)

    def check_error_queue(self) -> None:
        answer = self.ask("SYSTem:ERRor?")
        if answer.partition(",")[0].strip() not in ("0", "+0"):
            raise DeviceError(f"{self.address} refused a setting: {answer[:200]!r}")

    def wait_until(self, condition: Callable[[], bool], timeout_s: float | None = None) -> bool:
        deadline = time.monotonic() + (self.timeout_s if timeout_s is None else timeout_s)
        while not condition():
            if time.monotonic() >= deadline:
                return False
            time.sleep(POLL_INTERVAL_S)
        return True

    def close(self) -> None:
        with suppress(Exception):
            self._resource.close()
