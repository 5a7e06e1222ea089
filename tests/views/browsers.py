"""A dashboard process, and the system's own headless browsers, with no download and no traffic of theirs."""

import base64
import json
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.stream.rig import PATIENCE_S, STREAMQT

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


class FirefoxPage:
    """The few methods of Playwright's page that the tests need, over WebDriver BiDi.

    Playwright drives only its own build of Firefox, which would have to be downloaded.
    """

    def __init__(self, connection):
        self._connection, self.keyboard = connection, self
        self._ask("session.new", capabilities={})
        self._context = self._ask("browsingContext.create", type="tab")["context"]

    def _ask(self, method, **params):
        self._connection.send(json.dumps({"id": 1, "method": method, "params": params}))
        reply = json.loads(self._connection.recv(PATIENCE_S))
        assert reply["type"] == "success", reply
        return reply["result"]

    def goto(self, url):
        self._ask("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def reload(self):
        self._ask("browsingContext.reload", context=self._context, wait="complete")

    def set_viewport_size(self, size):
        self._ask("browsingContext.setViewport", context=self._context, viewport=size)

    def evaluate(self, function, argument=None):
        code = f"(async () => JSON.stringify(await ({function})({json.dumps(argument)}) ?? null))()"
        found = self._ask(
            "script.evaluate", expression=code, target={"context": self._context}, awaitPromise=True
        )
        assert found["type"] == "success", found["exceptionDetails"]["text"]
        return json.loads(found["result"]["value"])

    def press(self, key):
        code = {"Enter": "\ue007", "Tab": "\ue004"}[key]
        strokes = [{"type": kind, "value": code} for kind in ("keyDown", "keyUp")]
        actions = [{"type": "key", "id": "keys", "actions": strokes}]
        self._ask("input.performActions", context=self._context, actions=actions)

    def screenshot(self, full_page=False):
        origin = "document" if full_page else "viewport"
        return base64.b64decode(
            self._ask("browsingContext.captureScreenshot", context=self._context, origin=origin)["data"]
        )


@contextmanager
def firefox_page():
    client = pytest.importorskip("websockets.sync.client")
    program = shutil.which("firefox-esr") or shutil.which("firefox") or pytest.skip("no Firefox on PATH")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # Under remote control, Firefox turns its updates and telemetry off by itself.
        words = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                notice, deadline = Path(profile, "WebDriverBiDiServer.json"), time.monotonic() + PATIENCE_S
                while not (notice.exists() and notice.stat().st_size):
                    assert process.poll() is None and time.monotonic() < deadline, "Firefox did not start"
                    time.sleep(0.05)
                address = "ws://{ws_host}:{ws_port}/session".format(**json.loads(notice.read_bytes()))
                with client.connect(address, max_size=None, proxy=None, ping_interval=None) as connection:
                    yield FirefoxPage(connection)
            finally:
                process.terminate()


@contextmanager
def dashboard(service, *options):
    """Yields the page's address."""
    words = [*STREAMQT, "dashboard", "--output", service.output, "--json", *map(str, options)]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())["url"]
        finally:
            process.kill()
