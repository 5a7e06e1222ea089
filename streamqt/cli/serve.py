"""`streamqt serve`: run the service, until a signal or a client stops it."""

from __future__ import annotations

import _thread
import argparse
import gc
import os
import queue
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, only_json_on_stdout, print_json, tell
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import WATCH_HELP, built, count, positive, read_watch
from streamqt.errors import InputError, StreamqtWarning
from streamqt.estimation.methods import DEFAULT_METHOD, METHODS, SOLVERS

if TYPE_CHECKING:
    from streamqt.estimation.tracked import ShotTracker
    from streamqt.plan import Plan
    from streamqt.stream.service.listener import Listener

_TELL_S = 10.0
_STEADY = "the error bars take the settings as steady; if they drift, serve their model with --track"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "plan",
        nargs="*",
        metavar="[NAME=]PLAN",
        help="a saved plan, an experiment file or FILE.py:NAME, named if several; else operators are sent",
    )
    add("--sigma", type=positive, help="noise on one sample (default: estimated from the residuals)")
    add("--track", action="store_true", help="fit the model's drifting settings along with each shot")
    add("--dim", type=count, help="without a plan, the only dimension to accept")
    add("--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="leave out samples at these limits")
    add("--journal", metavar="DIR", help="record input, settings and results here, and resume from it")
    add("--json", action="store_true", help="print the bound endpoints as one JSON line when ready")

    add = parser.add_argument_group("estimates").add_argument
    add(
        "--mode",
        choices=("single", "accumulate", "forget", "average"),
        default="single",
        help="how shots combine",
    )
    add("--group-by", metavar="TAG", help="keep a pool for each value of this tag")
    add("--forgetting", type=positive, metavar="F", help="weight that earlier shots keep at each shot (0.9)")
    add("--method", choices=METHODS, default=DEFAULT_METHOD)
    add("--solver", choices=SOLVERS, default="native")
    add("--watch", action="append", default=[], metavar="NAME", help=f"{WATCH_HELP}; can be repeated")

    add = parser.add_argument_group("verdicts").add_argument
    add("--target", metavar="STATE", help="a state's name, such as paper, coherent or cat, or a file")
    add("--gate", metavar="FILE", help="a unitary, to compare with what is done to the `prepared` states")
    add("--threshold", type=positive, metavar="F", help="announce when the fidelity is above or below this")
    add("--precision", type=positive, metavar="E", help="announce when the half-interval is this small")
    add("--confidence", type=positive, default=0.95, metavar="C", help="of intervals and verdicts (0.95)")

    add = parser.add_argument_group("timing").add_argument
    add("--chunk", type=count, default=100, metavar="N", help="the chunk length to prepare for (100)")
    add(
        "--physical-interval",
        type=positive,
        default=0.05,
        metavar="S",
        help="between solves in a shot (0.05)",
    )
    add(
        "--shot-timeout",
        type=positive,
        metavar="S",
        help="silence that ends a shot (10; without a plan, 600)",
    )
    add(
        "--solve-queue",
        type=count,
        default=1024,
        metavar="N",
        help="final solves, and fits, that may wait (1024)",
    )
    add(
        "--overload",
        choices=("skip", "wait"),
        default="skip",
        help="with that queue full: skip its oldest solve (the default), or hold the producers back",
    )

    add_endpoint_options(parser, "input", "output", "control", key=False)
    add = parser.add_argument_group("beyond this computer").add_mutually_exclusive_group().add_argument
    add("--keys", metavar="DIR", help="encrypt, and admit only the clients that `streamqt keys` listed here")
    add("--insecure", action="store_true", help="allow a network address without keys")


class _EventLog:
    """Logs at most one event of a kind a second, from its own thread: a blocked stderr must not stop us."""

    def __init__(self) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(200)
        self._logged_at: dict[str, float] = {}
        self._unlogged: Counter[str] = Counter()
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def __call__(self, event: dict[str, Any]) -> None:
        kind, now = event["kind"], time.perf_counter()
        quiet = kind not in ("journal", "settings") and now - self._logged_at.get(kind, -1) < 1
        if quiet or self._lines.full():
            self._unlogged[kind] += 1
            return
        self._logged_at[kind], more = now, self._unlogged.pop(kind, 0)
        text = "".join(letter if letter.isprintable() else "?" for letter in event["message"])
        self._lines.put(f"{time.strftime('%X')} {kind}: {text}{f' (and {more} more)' if more else ''}\n")

    def _write(self) -> None:
        while line := self._lines.get():
            # Not through sys.stderr, whose lock this thread would still hold at exit.
            try:
                os.write(2, line.encode("ascii" if os.name == "nt" else "utf-8", "backslashreplace"))
            except OSError:
                return

    def close(self) -> None:
        if not self._lines.full():
            self._lines.put(None)
            self._thread.join(1)


def _named(words: list[str]) -> dict[str, str]:
    """{name: source}, where a lone plan may have the empty name. A file's own name may hold an `=`."""
    named: dict[str, str] = {}
    for word in words:
        name, equals, source = word.partition("=")
        if not (equals and name) or Path(word).exists() or Path(word.rpartition(":")[0]).is_file():
            name, source = "", word
        if name in named or (not name and len(words) > 1):
            raise InputError(
                f"each of several plans needs a name of its own, as in a=one.npz b=two.npz: {word}"
            )
        named[name] = source
    return named


def _source(path: str, args: argparse.Namespace) -> tuple[Plan, ShotTracker | None]:
    """The plan, and with --track the tracker of the model that gives it."""
    from streamqt.models.loading import load_model, load_source
    from streamqt.plan import Plan

    source, tracker = load_model(path) if args.track else load_source(path), None
    if args.track and args.clip:
        raise InputError("--clip does not go with --track: set clip in the model's detector")
    if args.track and not isinstance(source, Plan):
        from streamqt.calibration import Tracker

        tracker = Tracker(source)
    plan = built(source)
    return plan.with_detector_settings(clip=tuple(args.clip)) if args.clip else plan, tracker


def _start(server: Listener, args: argparse.Namespace) -> None:
    from streamqt.stream.service.choices import chosen_settings
    from streamqt.stream.service.service import Options

    if args.clip and not args.plan:
        raise InputError("--clip needs a plan; without one, leave clipped samples out before sending")
    if args.track and not args.plan:
        raise InputError("--track needs a model: an experiment file, or FILE.py:NAME")
    sources = {name: _source(path, args) for name, path in _named(args.plan).items()}
    named = {name: plan for name, (plan, _) in sources.items()}
    plans = named.get("", named or None)
    names = "dim gate target forgetting sigma mode group_by method solver threshold precision confidence"
    given = {name: getattr(args, name) for name in names.split()}
    settings = chosen_settings(plans, "--", watch=read_watch(args.watch), **given)
    options = Options(
        journal=args.journal,
        chunk=args.chunk,
        physical_interval_s=args.physical_interval,
        shot_timeout_s=args.shot_timeout,
        solve_queue=args.solve_queue,
        overload=args.overload,
    )
    server.start(plans, settings, options, {name: each for name, (_, each) in sources.items() if each})


@contextmanager
def _saying_so() -> Iterator[None]:
    """Tell of a start that takes long, as for a large plan. Compiling has notices of its own."""
    started, done = time.perf_counter(), threading.Event()

    def tell() -> None:
        while not done.wait(_TELL_S if time.perf_counter() - started > 1 else 3):
            log(f"starting: warming up, {time.perf_counter() - started:.0f} s so far")

    threading.Thread(target=tell, name="starting", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def run(args: argparse.Namespace) -> int:
    from threadpoolctl import threadpool_limits

    from streamqt.stream.service.listener import Listener

    # What the library would warn of goes out in the messages.
    warnings.simplefilter("ignore", StreamqtWarning)
    events, started = _EventLog(), threading.Event()

    def interrupt_start() -> None:
        # Nothing has been taken in yet, so there is nothing to finish. An interrupt is lost if it lands in a
        # finaliser or a callback from the compiler, so it is repeated.
        while not started.is_set():
            _thread.interrupt_main()
            started.wait(1.0)

    # A shell starts a background job with this signal ignored, and then nothing could interrupt it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    server = Listener(
        {name: getattr(args, name) for name in ("input", "output", "control")},
        planned=bool(args.plan),
        keys=args.keys,
        insecure=args.insecure,
        on_event=events,
        on_stop=lambda: threading.Thread(target=interrupt_start, daemon=True).start(),
    )
    stops = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]

    def stop(*_: Any) -> None:
        server.stop()
        # A second Ctrl-C does not wait for the queued solves.
        for number in stops:
            signal.signal(number, signal.SIG_DFL)

    with server, only_json_on_stdout() if args.json else nullcontext():
        try:
            with _saying_so():
                _start(server, args)
            for number in stops:
                signal.signal(number, stop)
        except KeyboardInterrupt:
            if server.stopping:
                return 0
            raise
        finally:
            started.set()
        # A chunk waits this long at most while another thread runs Python; the default is 5 ms. Windows
        # rounds the wait down to whole milliseconds, and at zero the waiting threads would spin.
        sys.setswitchinterval(1.1e-3 if os.name == "nt" else 1e-4)
        # A full collection over all that numba has loaded would stall the stream for a tenth of a second.
        gc.freeze()
        if args.plan and not args.track:
            tell("note", _STEADY)
        if args.json:
            print_json(server.endpoints)
        log("ready: " + ", ".join(f"{name} {endpoint}" for name, endpoint in server.endpoints.items()))
        with threadpool_limits(1):
            server.run()
    events.close()
    return 0
