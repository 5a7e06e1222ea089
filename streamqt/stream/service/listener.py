"""Moves bytes between the sockets and the service: one thread for input, and one for control."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import zmq

from streamqt.stream.engine.channel import Plans
from streamqt.stream.engine.reports import event
from streamqt.stream.engine.settings import Settings
from streamqt.stream.service.binding import Binder, check_exposure
from streamqt.stream.service.control import Control
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.service.receipting import Receipting
from streamqt.stream.service.service import Options, Service, Trackers
from streamqt.stream.wire import limits, receipts
from streamqt.stream.wire.messages import Fields, pack
from streamqt.stream.wire.sockets import readable, stirred

_TICK_S = 0.02
# After such a pause, whoever has subscribed in it is signed up first, and so misses nothing of the next shot.
_PAUSE_S = 0.005
_LAST_CALL_S = 2.0
# What was sent just before a stop gets this long to arrive.
_ON_ITS_WAY_S = 0.05
_CLOSING_S = 10.0
# While input or solves are waiting, running linear estimates get this share of the time, after a burst. They
# get the second while input has been waiting from one tick to the next.
_RUNNING_SHARE, _LAGGING_SHARE = 0.1, 0.02
_BURST_S = 0.25
_BATCH_S, _BATCH_SHOTS = 0.01, 16
_NOBLOCK = int(zmq.NOBLOCK)
# A chunk that came within this time is expected to be followed as soon.
_BRISK_S = 3e-4
_give_way: Callable[[], None] = getattr(os, "sched_yield", lambda: time.sleep(0))


class Listener:
    """Binds the sockets, and from then on answers requests. `start` warms up, and `run` serves until `stop`.

    `stop` is safe in a signal handler.
    planned: False if operators will come as messages, which are far longer, so that fewer may queue.
    on_stop: called after a `stop` on the control socket.
    """

    def __init__(
        self,
        endpoints: Mapping[str, str],
        *,
        planned: bool = True,
        keys: str | Path | None = None,
        insecure: bool = False,
        on_event: Callable[[Fields], None] = lambda _: None,
        on_stop: Callable[[], None] = lambda: None,
    ) -> None:
        check_exposure(endpoints.values(), keys, insecure)
        self.stopping = self._closed = False
        self._on_stop = on_stop
        with ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            context.setsockopt(zmq.LINGER, 500)
            context.setsockopt(zmq.MAXMSGSIZE, limits.FRAME_BYTES)
            binder = Binder(context, keys)
            stack.callback(binder.close)
            kinds = {"input": zmq.SUB, "output": zmq.XPUB, "control": zmq.ROUTER}
            sockets = {name: stack.enter_context(context.socket(kind)) for name, kind in kinds.items()}
            self._input, self._control = sockets["input"], sockets["control"]
            # Beyond this many messages TCP holds the producer back.
            self._input.setsockopt(zmq.RCVHWM, 2000 if planned else 256)
            self._input.setsockopt(zmq.RCVTIMEO, int(1000 * _TICK_S))
            self._input.subscribe(b"")
            self._input.subscribe(receipts.OFFER)
            self._control.setsockopt(zmq.RCVHWM, 4)
            self.outlet = Outlet(Publisher(sockets["output"]), on_event)
            self.endpoints = {name: binder.bind(sockets[name], endpoints[name], name) for name in kinds}
            self._requests = Control(self.outlet, self._stop_on_request)
            control = threading.Thread(target=self._answer_requests, name="control", daemon=True)
            control.start()
            stack.callback(control.join)
            stack.callback(setattr, self, "_closed", True)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._resources.close()

    def stop(self) -> None:
        self.stopping = True

    def _stop_on_request(self) -> None:
        self.stop()
        self._on_stop()

    def start(self, plans: Plans, settings: Settings, options: Options, trackers: Trackers = None) -> None:
        """Compile, warm up and resume from the journal. Until this returns, the state is "starting"."""
        self.service = Service(plans, settings, options, self.outlet, trackers)
        self._receipting = Receipting(self.service, self._input)
        self._resources.callback(self._finish)
        self._requests.service = self.service

    def _finish(self) -> None:
        self.service.close(_CLOSING_S, self._turn_away)
        with self.service.lock:
            self._receipting.give(time.perf_counter(), last=True)

    def _turn_away(self) -> None:
        """Input that comes too late is reported, and gets no receipt."""
        now = time.perf_counter()
        with suppress(zmq.Again):
            while time.perf_counter() < now + _TICK_S:
                frame = self._input.recv(zmq.NOBLOCK)
                self.service.engine.intake.refuse(frame, "the service is stopping, and takes no more input")
        self._receipting.tick(now, False)

    def _take_batch(self, now: float) -> None:
        """Take what is waiting, up to the end of a few shots, with nothing else between the messages."""
        service, receive, clock = self.service, self._input.recv, time.perf_counter
        waiting, until = service.engine.waiting, now + _BATCH_S
        most = len(waiting) + _BATCH_SHOTS
        with service.engine.gathering(), suppress(zmq.Again):
            while clock() < until and len(waiting) < most and not service.full:
                # Only the end of a shot can fill the service, so it is not asked again before one.
                ended = len(waiting)
                while len(waiting) == ended and clock() < until:
                    service.take(receive(_NOBLOCK), now)

    def _stay_awake(self, until: float) -> None:
        """Poll for the next chunk of a fast shot. Waking a core takes longer than the estimate does."""
        while not readable(self._input) and time.perf_counter() < until:
            _give_way()

    def run(self) -> None:
        service, receive, clock = self.service, self._input.recv, time.perf_counter
        engine, lock, solves = service.engine, service.lock, service.solves
        intake, meter = engine.intake, service.meter
        credit_s, ticked_at, last_call = _BURST_S, -_TICK_S, None
        while True:
            frame, ready_at = None, clock()
            if service.full:
                time.sleep(0.002)
            else:
                try:  # noqa: SIM105 (a context manager would cost each chunk a microsecond)
                    frame = receive()
                except zmq.Again:
                    pass
            with lock:
                now = clock()
                brisk = now - ready_at < _BRISK_S
                try:
                    if frame is not None:
                        if now - meter.input_at > _PAUSE_S:
                            service.admit()
                        service.take(frame, now)
                    pressed = credit_s <= 0 and (len(solves.queue) > 1 or readable(self._input))
                    if pressed and frame is not None:
                        self._take_batch(now)
                    if intake.unseen and not pressed:
                        service.evaluate()
                        credit_s = max(credit_s - (clock() - now), -_BURST_S)
                    else:
                        service.drain()
                    if now - ticked_at >= _TICK_S:
                        behind = readable(self._input)
                        share = _LAGGING_SHARE if behind and meter.was_behind else _RUNNING_SHARE
                        credit_s = min(credit_s + share * (now - ticked_at), _BURST_S)
                        ticked_at = now
                        service.tick(clock(), behind)
                        self._receipting.tick(now, behind)
                except Exception as error:
                    engine.fault(error)
            if frame is not None and not (len(solves.queue) > 1 or readable(self._input)):
                if intake.ledger.owed and not intake.open:
                    with lock:
                        self._receipting.early(now)
                intake.anticipate()
                if brisk and intake.open and solves.idle:
                    self._stay_awake(clock() + _BRISK_S)
            if self.stopping:
                # What has already arrived is still taken in, but a busy producer cannot keep us for ever.
                last_call = last_call or clock() + _LAST_CALL_S
                with lock:
                    service.wind_down()
                    if now > last_call - _LAST_CALL_S + _ON_ITS_WAY_S and not readable(self._input):
                        return
                    if now > last_call:
                        text = "the service is stopping, and leaves the input that is still waiting unread"
                        return engine.announce(event("overload", text))

    def _answer_requests(self) -> None:
        control, socket = self._requests, self._control
        while not self._closed:
            replies = []
            if stirred(socket) if control.expecting else socket.poll(50):
                *sender, body = socket.recv_multipart()
                if (reply := control.answer(sender, body)) is not None:
                    replies.append((sender, reply))
            for sender, reply in replies + control.settled():
                socket.send_multipart([*sender, pack(reply)])
            if control.service is not None:
                control.service.pulse()
        for sender, reply in control.close():
            socket.send_multipart([*sender, pack(reply)])
