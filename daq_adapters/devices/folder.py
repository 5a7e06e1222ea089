"""Notices the files that another program has finished writing."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from daq_adapters.files.names import companion, is_companion, natural_order

_Stamp = tuple[int, int]


def _stamp(path: Path) -> _Stamp:
    statuses = [part.stat() for part in (path, companion(path)) if part]
    return max(status.st_mtime_ns for status in statuses), sum(status.st_size for status in statuses)


class FolderWatcher:
    """Offers a wanted file under `folder` whenever it has changed and then stayed still for `settle_s`.

    It polls, because change notifications do not work on network shares. Stillness is timed on this
    computer's clock, since an instrument's may be anywhere.
    """

    def __init__(
        self,
        folder: Path,
        wanted: Callable[[Path], bool],
        *,
        settle_s: float,
        existing: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        os.listdir(folder)  # Raises, where a walk would just find nothing.
        self._folder = folder
        self._wanted = wanted
        self._settle_s = settle_s
        self._clock = clock
        self._seen: dict[Path, tuple[_Stamp, float]] = {}
        self._offered: dict[Path, _Stamp] = {} if existing else dict(self._scan())

    def _scan(self) -> Iterator[tuple[Path, _Stamp]]:
        for parent, folders, names in os.walk(self._folder):
            folders[:] = [name for name in folders if not name.startswith(".")]
            for name in names:
                path = Path(parent, name)
                # Editors and copying tools give such names to work in progress.
                if not name.startswith((".", "~")) and not is_companion(path) and self._wanted(path):
                    with suppress(OSError):
                        yield path, _stamp(path)

    def poll(self) -> list[Path]:
        """The files that have newly settled, oldest first."""
        waiting = {}
        settled = []
        for path, stamp in self._scan():
            if self._offered.get(path) == stamp or stamp[1] == 0:
                continue
            now = self._clock()
            earlier, since = self._seen.get(path, (None, now))
            if earlier == stamp and now - since >= self._settle_s:
                self._offered[path] = stamp
                settled.append(path)
            else:
                waiting[path] = (stamp, since if earlier == stamp else now)
        self._seen = waiting
        return sorted(settled, key=lambda path: (self._offered[path][0], natural_order(path)))

    @contextmanager
    def snapshot(self, path: Path) -> Iterator[Path | None]:
        """A private copy of an offered file. None if it is locked or has changed: it is offered again.

        Opening the original with HDF5 would lock it, and fail the program that next wants to write to it.
        """
        with tempfile.TemporaryDirectory(prefix="streamqt-", ignore_cleanup_errors=True) as folder:
            copy: Path | None = None
            try:
                copy = Path(shutil.copyfile(path, Path(folder, path.name)))
                if samples := companion(path):
                    shutil.copyfile(samples, Path(folder, samples.name))
                if _stamp(path) != self._offered[path]:
                    copy = None
            except (PermissionError, FileNotFoundError):
                copy = None
            if copy is None:
                del self._offered[path]
            yield copy
