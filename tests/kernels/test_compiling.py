"""The first start: its notices, and a cache that cannot be written or is damaged."""

import logging
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from streamqt.kernels import compiling, lanes

SCRIPT = """
from streamqt.kernels import compiling
compiling.COMPILATION = compiling.Compilation(first_notice_s=0.0)
from streamqt.kernels.lanes import padded
print(padded(9))
"""


def _run(before="", **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    # With this locator alone, numba has no cache unless NUMBA_CACHE_DIR gives one.
    environment["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserProvidedCacheLocator"
    root, words = Path(compiling.__file__).parents[2], [sys.executable, "-c", before + SCRIPT]
    done = subprocess.run(
        words, cwd=root, env=inherited | environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["16"]
    return done.stderr


def test_without_a_writable_cache_kernels_still_run_and_the_remedy_is_given():
    older_numba = "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = []"
    assert "set NUMBA_CACHE_DIR" in _run(older_numba)


def test_kernels_run_and_are_cached_without_numbas_private_parts(tmp_path):
    hidden = "import numba, sys; sys.modules['numba.core.event'] = None"
    assert _run(hidden, NUMBA_CACHE_DIR=str(tmp_path)) == ""
    assert len(list(tmp_path.rglob("*.nbi"))) == 1


def test_kernels_run_from_a_zip_archive_under_the_same_cache_names(tmp_path):
    root = Path(compiling.__file__).parents[2]
    with zipfile.ZipFile(archive := tmp_path / "packages.zip", "w") as zipped:
        for file in (root / "streamqt").rglob("*.py"):
            zipped.write(file, file.relative_to(root))
    check = f"assert '.zip' in lanes.__file__ and lanes.padded.__qualname__ == {lanes.padded.__qualname__!r}"
    _run(f"import sys; sys.path.insert(0, {str(archive)!r}); from streamqt.kernels import lanes; {check}")


def test_compiling_is_announced_once_and_a_damaged_cache_is_made_again(tmp_path):
    assert "compiling: 1 of at most" in _run(NUMBA_CACHE_DIR=str(tmp_path))
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert "once after an installation" in _run(NUMBA_CACHE_DIR=str(tmp_path))
    assert _run(NUMBA_CACHE_DIR=str(tmp_path)) == ""


def test_progress_is_told_every_few_seconds_of_compiling_and_not_of_waiting(monkeypatch, caplog):
    now, compilation = [0.0], compiling.Compilation()
    monkeypatch.setattr(compiling.time, "monotonic", lambda: now[0])
    compilation.kernels.update(range(20))
    with caplog.at_level(logging.WARNING):
        for kernel in range(13):
            now[0] += 100
            compilation.began()
            now[0] += 1
            compilation.ended(kernel)
    told = [message.split(" (")[0] for message in caplog.messages]
    assert told == [f"streamqt: compiling: {n} of at most 20 kernels after {n} s" for n in (2, 7, 12)]


def test_other_processes_start_only_when_something_is_compiled_and_end_with_the_block(monkeypatch):
    started, popen = [], subprocess.Popen

    def idle(words, **options):
        started.append(popen([sys.executable, "-c", "import time; time.sleep(60)"], **options))
        return started[-1]

    monkeypatch.setattr(compiling.subprocess, "Popen", idle)
    monkeypatch.setattr(compiling, "_spare_cores", lambda: 7)
    compilation = compiling.Compilation()
    compilation.began()
    with compilation.shared():
        assert not started
        compilation.began()
        compilation.began()
        assert [other.poll() for other in started] == [None, None]
    assert all(other.poll() is not None for other in started)
