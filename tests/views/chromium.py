"""A dashboard process, and headless Chromium with no browser download and no traffic of its own."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.stream.rig import STREAMQT

_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge", "microsoft-edge")
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def executable():
    if chosen := os.environ.get("STREAMQT_BROWSER"):
        return shutil.which(chosen) or pytest.fail(f"STREAMQT_BROWSER={chosen} is not a program")
    edge = Path(os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft/Edge/Application/msedge.exe")
    found = next(filter(None, map(shutil.which, (*_NAMES, str(edge)))), None)
    return found or pytest.skip("no Chromium, Chrome or Edge on PATH; STREAMQT_BROWSER can name one")


@contextmanager
def chromium():
    api, path = pytest.importorskip("playwright.sync_api"), executable()
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def dashboard(service, *options):
    """Yields the page's address."""
    words = [*STREAMQT, "dashboard", "--output", service.output, "--json", *map(str, options)]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())["url"]
        finally:
            process.kill()
