"""Regenerate the pictures of docs/plots.md and docs/dashboard.md.

    python tools/dev.py run -m tools.pictures [FOLDER]

Needs Chromium. The records are simulated, and pass through a real service. With a folder, it also
saves every state of the dashboard there, at full size, to look at after a change.
"""

from __future__ import annotations

import contextlib
import io
import re
import runpy
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib
import numpy as np
import zmq
from PIL import Image
from rich.console import Console
from rich.terminal_theme import MONOKAI
from scipy.linalg import expm

from streamqt import Detector
from streamqt.atoms import RfMicrowave
from streamqt.calibration import Tracker
from streamqt.models.drifting import drifting_settings, simulated_plan
from streamqt.process import standard_inputs
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import default_state, load_state, squeezed_cat_state
from streamqt.stream import Client, Producer, Server, Subscriber
from streamqt.views.live.follow import TOPICS
from streamqt.views.live.terminal import Monitor
from tests.stream.rig import PATIENCE_S
from tests.views.bench import Screen
from tests.views.browsers import chromium, dashboard
from tests.views.systems import SIGMA, STATE, iq_plan

DOCS = Path(__file__).resolve().parents[1] / "docs"
SHOTS = 30
WIDE, NARROW = {"width": 1440, "height": 810}, {"width": 420, "height": 800}


def save(picture: Image.Image, name: str, width: int, palette: bool = False) -> None:
    """Write a picture at most `width` pixels wide. A palette is small, but bands colour scales."""
    small = picture.convert("RGB")
    small.thumbnail((width, 10 * width), Image.Resampling.LANCZOS)
    if palette:
        small = small.quantize(256, kmeans=1)
    small.save(DOCS / "images" / name, optimize=True)
    print(f"wrote docs/images/{name}")


def plots() -> None:
    matplotlib.use("agg")
    (example,) = re.findall(r"(?s)```python\n(.*?)```", (DOCS / "plots.md").read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("example.py").write_text(example, encoding="utf-8")
        runpy.run_path("example.py")
        for name, width in (("plots.png", 1200), ("report.png", 900)):
            with Image.open(name) as picture:
                save(picture, name, width)


class Studio:
    """A browser, and the pictures that it has taken, by name."""

    def __init__(self, browser: Any, folder: Path | None) -> None:
        self.page, self._sheet = browser.new_page(viewport=WIDE), browser.new_page()
        self.taken: dict[str, Image.Image] = {}
        self._folder = folder

    def _keep(self, name: str, png: bytes) -> None:
        self.taken[name] = Image.open(io.BytesIO(png))
        if self._folder:
            (self._folder / f"{name}.png").write_bytes(png)

    def take(self, name: str, element: str, text: str) -> None:
        """The page, once an element shows this text and the plots are drawn."""
        self.page.locator(element, has_text=text).wait_for(timeout=1000 * PATIENCE_S)
        self.page.wait_for_timeout(900)
        self._keep(name, self.page.screenshot(full_page=True))

    def watch(self, name: str, subscriber: Subscriber, width: int = 80, height: int = 24) -> None:
        """The terminal monitor, after all that the subscriber has heard."""
        console = Console(file=Screen(), width=width, height=height, record=True, _environ={"TERM": "xterm"})
        monitor = Monitor(console=console)
        while message := subscriber.receive(0.05):
            monitor.feed(*message)
        console.print(monitor.frame())
        self._sheet.set_content(console.export_html(theme=MONOKAI))
        self._sheet.add_style_tag(
            content="pre {display: inline-block} pre, code {font: 15px 'DejaVu Sans Mono' !important}"
        )
        self._keep(name, self._sheet.locator("pre").screenshot())

    @contextlib.contextmanager
    def service(self, *given: Any, **options: Any) -> Iterator[tuple[Producer, Client, Subscriber]]:
        with (
            Server(*given, **options) as server,
            dashboard(server, "--port", 0, "--stale-after", 8) as url,
            Producer(server.input) as producer,
            Client(server.control) as client,
            Subscriber(server.output, TOPICS) as subscriber,
        ):
            self.page.goto(url)
            self.take("idle", "#link", "Waiting for data")
            yield producer, client, subscriber
            server.close()
            self.take("lost", "#link", "Service stopped")


def starting(studio: Studio) -> None:
    """A service that is starting has bound its socket, and publishes nothing."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as output:
        output.bind("tcp://127.0.0.1:*")
        with dashboard(
            SimpleNamespace(output=output.getsockopt_string(zmq.LAST_ENDPOINT)), "--port", 0
        ) as url:
            studio.page.goto(url)
            studio.take("starting", "#link", "Service starting")


def tracked(studio: Studio) -> None:
    model = RfMicrowave(seed=1, atom="Rb87", detector=Detector(gain_spread=0.05))
    plan, evaluator, rng = model.plan(), model.evaluator(), np.random.default_rng(1)
    name = default_state(plan.dim, plan.labels)
    rho = load_state(name, plan.dim, plan.labels)
    sigma = noise_sigma(plan, rho, 100)
    options = {
        "tracker": Tracker(model, sigma),
        "target": name,
        "threshold": 0.98,
        "watch": ["Fx", "Fy", "Fz"],
    }
    with studio.service(plan, sigma, **options) as (producer, client, subscriber):
        for shot, settings in zip(range(SHOTS), drifting_settings(model, 0.4, 0.1, rng), strict=False):
            values = simulate_record(
                simulated_plan(evaluator, settings, rho), rho, sigma, seed=rng, gain=rng.normal(1, 0.05)
            )
            # One shot has a glitch, and one is cut short.
            values[500] += 40 * sigma * (shot == 12)
            producer.send_shot(values[: 70 if shot == 20 else None], shot=shot)
            client.wait(shot, producer.source, PATIENCE_S)
            time.sleep(0.3)
        studio.take("tracked", "#shot-axis", f"shot {SHOTS - 1}")
        studio.watch("watch", subscriber, 80, 32)
        producer.send(values[: len(values) // 2], shot=SHOTS, start=0)
        studio.take("provisional", "#running", "Provisional")
        studio.page.set_viewport_size(NARROW)
        studio.take("narrow", "#running", "Provisional")
        studio.page.set_viewport_size(WIDE)


def scan(studio: Studio) -> None:
    """Rabi flopping of a spin, with a pulse area that jitters, averaged for each pulse length."""
    model = RfMicrowave(seed=1, atom="Rb87")
    plan, rng = model.plan(), np.random.default_rng(1)
    start, turn = np.eye(plan.dim)[0], plan.observables["Fx"]
    sigma = noise_sigma(plan, start, 30)
    options = {"mode": "average", "group_by": "pulse_us", "watch": ["Fx", "Fy", "Fz"]}
    with studio.service(plan, sigma, **options) as (producer, client, subscriber):
        for shot, pulse_us in enumerate([2.5 * step for step in range(1, 14)] * 5):
            state, target = (
                expm(-0.2j * pulse_us * area * turn) @ start for area in (rng.normal(1.01, 0.01), 1)
            )
            values = simulate_record(plan, state, sigma, seed=rng)
            producer.send_shot(values, shot=shot, tags={"pulse_us": pulse_us}, target=target)
            client.wait(shot, producer.source, PATIENCE_S)
        studio.take("scan", "#shot-name", f"shot {shot},")
        studio.watch("watch-scan", subscriber, 80, 28)
        studio.page.select_option("[data-choice=quantity]", "Fz")
        studio.take("scan-observable", "#shot-name", f"shot {shot},")


def gate(studio: Studio) -> None:
    """A rotation that goes too far, in a stray field."""
    plan, rng = RfMicrowave(seed=1, atom="Rb87").plan(), np.random.default_rng(1)
    spin, inputs = plan.observables, standard_inputs(plan.dim)
    wanted = expm(-0.5j * np.pi * spin["Fx"])
    actual = expm(-0.04j * spin["Fx"] + 0.02j * spin["Fz"]) @ wanted
    sigma = noise_sigma(plan, inputs[0], 30)
    with studio.service(plan, sigma, gate=wanted) as (producer, client, subscriber):
        for shot, ket in enumerate([*inputs] * 2):
            producer.send_shot(simulate_record(plan, actual @ ket, sigma, seed=rng), shot=shot, prepared=ket)
            client.wait(shot, producer.source, PATIENCE_S)
        studio.take("gate", "#seconds", f"at {shot + 1} shots")
        studio.watch("watch-gate", subscriber, 80, 28)


def iq(studio: Studio) -> None:
    plan = iq_plan()
    with studio.service(plan, None, method="shrinkage") as (producer, _, subscriber):
        for shot in range(3):
            producer.send_shot(simulate_record(plan, STATE, SIGMA, seed=shot), shot=shot)
        studio.take("iq", "#shot-axis", "shot 2")
        studio.watch("watch-iq", subscriber)


def plain(studio: Studio) -> None:
    plan, state = RfMicrowave(seed=1).plan(), squeezed_cat_state()
    sigma, rng = noise_sigma(plan, state, 100), np.random.default_rng(1)
    options = {"target": "paper", "threshold": 0.98, "watch": ["Fx", "Fy", "Fz", "P4"]}
    with studio.service(plan, sigma, **options) as (producer, client, subscriber):

        def shoot(shot: int, **noise: float) -> None:
            producer.send_shot(simulate_record(plan, state, sigma, seed=rng, **noise), shot=shot)

        values = simulate_record(plan, state, sigma, seed=rng)
        for start in range(0, 1200, 100):
            producer.send(values[start : start + 100], shot=0, start=start)
            time.sleep(0.1)
        studio.take("running", "#shot-name", "1,200 samples")
        producer.send(values[1200:], shot=0, start=1200)
        began = time.monotonic()
        for shot in range(1, SHOTS):
            time.sleep(max(0.0, began + shot - time.monotonic()))
            shoot(shot)
        studio.take("dashboard", "#shot-axis", f"shot {SHOTS - 1}")
        studio.take("stale", "#link", "Stale")
        shoot(SHOTS, pink=4 * sigma)
        studio.take("misfit", "#shot-axis", f"shot {SHOTS}")
        studio.watch("watch-misfit", subscriber)
        client.set_mode("accumulate")
        for shot in range(SHOTS + 1, SHOTS + 5):
            shoot(shot)
        studio.take("pooled", "#shot-axis", f"shot {shot}")
        client.set_threshold(None)
        client.set_target(None)
        client.set_mode("single")
        for shot in range(SHOTS + 5, SHOTS + 10):
            shoot(shot)
        studio.take("no-target", "#shot-axis", f"shot {shot}")


def tops(taken: dict[str, Image.Image], **rows: int) -> Image.Image:
    """The first row or two of panels of each named picture, one below the other."""
    heights, gap = [(275, 580)[count - 1] for count in rows.values()], 20
    sheet = Image.new("RGB", (WIDE["width"], sum(heights) + gap * (len(rows) - 1)), "white")
    for index, (name, height) in enumerate(zip(rows, heights, strict=True)):
        sheet.paste(taken[name].crop((0, 0, sheet.width, height)), (0, sum(heights[:index]) + gap * index))
    return sheet


def dashboards(folder: Path | None) -> None:
    with chromium() as browser:
        studio = Studio(browser, folder)
        for scene in (tracked, scan, gate, plain, *((starting, iq) if folder else ())):
            scene(studio)
            if scene is plain:
                taken = studio.taken.copy()
    save(taken["dashboard"], "dashboard.png", 1440)
    save(taken["tracked"], "dashboard-tracked.png", 1440)
    save(taken["watch"], "watch.png", 900, palette=True)
    save(tops(taken, provisional=1, stale=1, misfit=1, lost=1), "dashboard-states.png", 900, palette=True)
    save(tops(taken, scan=1, gate=2), "dashboard-scan.png", 1440)


if __name__ == "__main__":
    kept = Path(sys.argv[1]) if sys.argv[1:] else None
    if kept:
        kept.mkdir(parents=True, exist_ok=True)
    plots()
    dashboards(kept)
