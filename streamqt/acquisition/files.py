"""Files as a source: replaying them, and following a folder."""

from __future__ import annotations

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from daq_adapters.devices.folder import FolderWatcher
from daq_adapters.errors import AdapterError, MissingExtraError
from daq_adapters.files.labscript import read_settings
from streamqt.acquisition.feeder import Feeder
from streamqt.errors import InputError
from streamqt.records.aligner import Aligner, Shot
from streamqt.records.metadata import Metadata
from streamqt.records.paths import is_wanted
from streamqt.records.table import Segments, listed
from streamqt.records.traces import caught_warnings
from streamqt.sampling import Record

_BLANK_TAIL = 64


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


def _records(
    feeder: Feeder, path: Path, copy: Path, segments: Segments, fail: Callable[[str], object], short: bool
) -> Iterator[tuple[Record, Metadata, str]]:
    """The arguments of `send_whole` for each shot of a file, read from a copy of it. Faults go to `fail`."""
    try:
        with caught_warnings() as caught:
            settings = read_settings(copy)
            described = {key: feeder.described(own, settings, path) for key, own in segments.items()}
            aligner = feeder.aligner(next(iter(described.values())).plan)
            shots = listed(aligner.read(copy), described)
    except MissingExtraError:
        raise
    except (AdapterError, InputError, OSError) as error:
        fail(f"{path}: {str(getattr(error, 'strerror', None) or error).removeprefix(f'{copy}: ')}")
        return
    for message in caught:
        feeder.log(f"streamqt: warning: {path}: {message}")
    for shot, metadata in shots:
        origin = str(path) if len(shots) == 1 else f"{path} [{shot[0].channel}, segment {shot[0].segment}]"
        try:
            record = aligner.align(shot).record
            if not short and (reason := _unfinished(shot, record, aligner)):
                raise InputError(f"{reason} (--allow-short sends such records)")
        except InputError as error:
            fail(f"{origin}: {error}")
        else:
            yield record, metadata, origin


def replay(feeder: Feeder, files: list[tuple[Path, Segments]], interval_s: float = 0.0) -> None:
    for path, segments in files:
        for shot in _records(feeder, path, path, segments, feeder.fail, short=True):
            time.sleep(interval_s if feeder.shots else 0)
            feeder.send_whole(*shot)
            if feeder.done:
                return


def follow(
    feeder: Feeder, folder: Path, pattern: str | None, settle_s: float, *, existing: bool, short: bool
) -> None:
    """Send each record once, known by its file and its samples.

    So a file that is overwritten is a new shot, one that gains segments gives only those, and one that
    gains only analysis results gives nothing. short: take a record that ends before the plan as finished.
    """

    def hold_back(reason: str) -> None:
        feeder.log(f"streamqt: waiting for a change: {reason}")

    watcher = FolderWatcher(
        folder, lambda path: is_wanted(path, pattern), settle_s=settle_s, existing=existing
    )
    sent: Mapping[Path, set[bytes]] = defaultdict(set)
    feeder.log(f"Following {folder}; Ctrl-C stops")
    while True:
        began, paths = time.perf_counter(), watcher.poll()
        scan_s = time.perf_counter() - began
        for path in paths:
            with watcher.snapshot(path) as copy:
                shots = [*_records(feeder, path, copy, {None: Metadata()}, hold_back, short)] if copy else []
            if copy is None and path.exists():
                feeder.log(f"streamqt: {path} is locked or still changing; trying again")
            for record, metadata, origin in shots:
                # Without the very end, whose last number may have been cut short.
                identity = hashlib.sha256(record.values[: max(1, len(record.values) - 16)].tobytes()).digest()
                if identity not in sent[path]:
                    sent[path].add(identity)
                    feeder.send_whole(record, metadata, origin)
                    if feeder.done:
                        return
        feeder.check_service()
        # A large folder is listed less often, so that following it never takes a whole core.
        time.sleep(max(min(settle_s / 2, 0.1), 4 * scan_s))
