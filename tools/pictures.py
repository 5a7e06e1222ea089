"""Regenerate the pictures of docs/plots.md and docs/dashboard.md.

    python tools/dev.py run -m tools.pictures

Needs Chromium. The records are simulated, and pass through a real service.
"""

from __future__ import annotations

import contextlib
import io
import re
import runpy
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
from PIL import Image

from streamqt.cesium import RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import squeezed_cat_state
from tests.stream.rig import PATIENCE_S, Service
from tests.views.chromium import chromium, dashboard

DOCS = Path(__file__).resolve().parents[1] / "docs"
SHOTS = 40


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


def screenshot(page: Any, element: str, text: str) -> Image.Image:
    """The page, once an element shows this text and the plots are drawn."""
    page.locator(element, has_text=text).wait_for(timeout=1000 * PATIENCE_S)
    page.wait_for_timeout(700)
    return Image.open(io.BytesIO(page.screenshot()))


def dashboards() -> None:
    plan, state = RfMicrowave(seed=1).plan(), squeezed_cat_state()
    sigma = noise_sigma(plan, state, 100)
    options = ("--sigma", sigma, "--target", "paper", "--threshold", 0.98, "--watch", "Fx,Fy,Fz,P4")
    with (
        chromium() as browser,
        Service(plan, *options) as service,
        dashboard(service, "--port", 0, "--plan", service.plan_path, "--stale-after", 20) as url,
    ):
        page = browser.new_page(viewport={"width": 1440, "height": 810})
        page.goto(url)
        waiting = screenshot(page, "#link", "Waiting for data")
        producer = service.producer()
        for shot in range(SHOTS):
            # The last shots come slowly, so that every panel shows the same one.
            page.wait_for_timeout(200 if shot < SHOTS - 6 else 2500)
            producer.send_shot(simulate_record(plan, state, sigma, seed=shot), shot=shot)
        save(screenshot(page, "#shot-note", f"shot {SHOTS - 1},"), "dashboard.png", 1440)
        stale = screenshot(page, "#link", "Stale")
        producer.send_shot(simulate_record(plan, state, sigma, seed=SHOTS, pink=4 * sigma), shot=SHOTS)
        misfit = screenshot(page, "#shot-note", f"shot {SHOTS},")
        service.kill()
        gone = screenshot(page, "#link", "Service gone")
    height, gap = 290, 20
    sheet = Image.new("RGB", (gone.width, 4 * height + 3 * gap), "white")
    for index, picture in enumerate((waiting, stale, misfit, gone)):
        sheet.paste(picture.crop((0, 0, gone.width, height)), (0, index * (height + gap)))
    save(sheet, "dashboard-states.png", 900, palette=True)


if __name__ == "__main__":
    plots()
    dashboards()
