"""`streamqt feed` for files: replaying them, and following a folder."""

from __future__ import annotations

import argparse
import hashlib
import time
from collections import defaultdict
from pathlib import Path

from daq_adapters.devices.folder import FolderWatcher
from daq_adapters.errors import AdapterError, MissingExtraError
from streamqt.cli.console import log
from streamqt.cli.feeder import Feeder
from streamqt.cli.record_options import logging_warnings
from streamqt.errors import InputError
from streamqt.labels import printable
from streamqt.records.aligner import Aligner, Shot
from streamqt.records.paths import is_wanted
from streamqt.sampling import Record

_BLANK_TAIL = 64


def _origin(path: Path, shot: Shot, shots: list[Shot]) -> str:
    return str(path) if len(shots) == 1 else f"{path} [{shot[0].channel}, segment {shot[0].segment}]"


def replay(paths: list[Path], feeder: Feeder, args: argparse.Namespace) -> None:
    for path in paths:
        try:
            with logging_warnings(path):
                shots = feeder.aligner.read(path)
        except (AdapterError, InputError, OSError) as error:
            feeder.fail(
                f"{path}: {error.strerror}" if isinstance(error, OSError) and error.strerror else str(error)
            )
            continue
        for shot in shots:
            origin = _origin(path, shot, shots)
            try:
                record = feeder.aligner.align(shot).record
            except InputError as error:
                feeder.fail(f"{origin}: {error}")
                continue
            if args.interval and feeder.shots:
                time.sleep(args.interval)
            feeder.send_whole(record, origin)
            if feeder.done:
                return


def _unfinished(shot: Shot, record: Record, aligner: Aligner) -> str:
    """Why a record looks half written, if it does. A writer can pause for longer than any settling time."""
    trace, grid = shot[-1], aligner.parts[-1] if len(shot) > 1 else aligner.grid
    interval_s = trace.sample_interval_s or 1 / grid.sample_rate_hz
    reached = ((trace.start_time_s or 0.0) + len(trace.values) * interval_s) * grid.sample_rate_hz
    if reached < grid.samples - 0.99:
        return f"it ends at sample {reached:.0f} of the plan's {grid.samples}"
    if len(record.values) > _BLANK_TAIL and not record.values[-_BLANK_TAIL:].any():
        return "it ends in zeros, like a file that is laid out and not yet filled"
    return ""


def _identity(record: Record) -> bytes:
    # Without the very end, whose last number may have been cut short.
    return hashlib.sha256(record.values[: max(1, len(record.values) - 16)].tobytes()).digest()


def follow(folder: Path, feeder: Feeder, args: argparse.Namespace) -> None:
    """Send each record once, known by its file and its samples.

    So a file that is overwritten is a new shot, one that gains segments gives only those, and one that
    gains only analysis results gives nothing.
    """
    settle_s = args.settle or 1.0
    watcher = FolderWatcher(
        folder, lambda path: is_wanted(path, args.pattern), settle_s=settle_s, existing=args.existing
    )
    sent: dict[Path, set[bytes]] = defaultdict(set)
    log(f"Following {folder}; Ctrl-C stops")
    while True:
        began = time.monotonic()
        paths = watcher.poll()
        scan_s = time.monotonic() - began
        for path in paths:
            for origin, record in _finished_records(watcher, path, feeder.aligner, args.allow_short):
                if (identity := _identity(record)) not in sent[path]:
                    sent[path].add(identity)
                    feeder.send_whole(record, origin)
                    if feeder.done:
                        return
        feeder.check_service()
        # A large folder is listed less often, so that following it never takes a whole core.
        time.sleep(max(min(settle_s / 2, 0.1), 4 * scan_s))


def _finished_records(
    watcher: FolderWatcher, path: Path, aligner: Aligner, allow_short: bool
) -> list[tuple[str, Record]]:
    def hold_back(reason: str) -> None:
        log(printable(f"streamqt: waiting for a change: {reason}", 2000))

    with watcher.snapshot(path) as copy:
        if copy is None:
            if path.exists():
                log(printable(f"streamqt: {path} is locked or still changing; trying again"))
            return []
        try:
            with logging_warnings(path):
                shots = aligner.read(copy)
        except MissingExtraError:
            raise
        except (AdapterError, InputError, OSError) as error:
            hold_back(str(error).replace(str(copy), str(path)))
            return []
    records = []
    for shot in shots:
        origin = _origin(path, shot, shots)
        try:
            record = aligner.align(shot).record
        except InputError as error:
            hold_back(f"{origin}: {error}")
            continue
        if not allow_short and (reason := _unfinished(shot, record, aligner)):
            hold_back(f"{origin}: {reason} (--allow-short sends such records)")
        else:
            records.append((origin, record))
    return records
