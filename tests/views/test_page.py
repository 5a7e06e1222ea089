"""The dashboard in a real browser, with the service and the dashboard in processes of their own."""

import json
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from streamqt.estimation.tracked import Fitted
from streamqt.stream import Producer, Server
from tests.stream import drifting
from tests.stream.rig import PATIENCE_S, Service
from tests.views.chromium import chromium, dashboard
from tests.views.systems import LABELS, SIGMA, STATE, record, small_plan

pytest.importorskip("bokeh")
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=1000 * PATIENCE_S)

MARKUP = '<img src=x onerror="window.injected=1">'
PLAN = small_plan(labels=["$$x$$", "<b>", *LABELS[2:]])
_DATA = "name => model(name).data"


@contextmanager
def opened(browser, url):
    """A page that fails the test if it throws, or asks for anything but the dashboard's own files."""
    page = browser.new_page(viewport={"width": 1366, "height": 700})
    page.set_default_timeout(1000 * PATIENCE_S)
    faults = []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda sent: sent.url.startswith((url, "data:")) or faults.append(sent.url))
    page.goto(url)
    yield page
    assert not faults


def shoot(service, producer, shot, **noise):
    producer.send(record(PLAN, seed=shot, **noise), shot=shot, start=0)
    return service.client.wait(shot, producer.source)


def shows(page, **texts):
    for name, text in texts.items():
        expect(page.locator(f"#{name.replace('_', '-')}")).to_contain_text(text)


def test_the_page_shows_what_is_on_the_wire():
    with (
        chromium() as browser,
        Service(PLAN, "--sigma", SIGMA) as service,
        ExitStack() as stack,
    ):
        service.client.set_target(STATE)
        service.client.set_threshold(0.9)
        service.client.set_watch({MARKUP: PLAN.observables["P1"]})
        producer = service.producer()
        wire = [shoot(service, producer, shot) for shot in range(3)]
        url = stack.enter_context(
            dashboard(service, "--port", "0", "--stale-after", "3600", "--plan", service.plan_path)
        )
        page = stack.enter_context(opened(browser, url))

        # Opened after the last shot, the page fills with no further data.
        last, (low, high) = wire[-1], wire[-1]["fidelity_interval"]
        shows(page, headline=f"{last['fidelity']:.4f}", second=f"{last['fidelity_linear']:.4f}"[:5])
        shows(page, link_title="Live", verdict="PASS", rank="24 of 24", record_axis="shot 2")
        assert json.loads(page.inner_text("#interval")) == pytest.approx([low, high], abs=5e-5)
        assert page.evaluate(_DATA, "run_physical")["y"] == pytest.approx([shot["fidelity"] for shot in wire])
        assert page.evaluate(_DATA, "record")["value"] == pytest.approx(record(PLAN, seed=2), rel=1e-5)
        page.click("button[value=imag]")
        page.wait_for_function("() => Math.min(...model('estimate').data.value) < 0")
        for name, matrix in (("estimate", last["rho"]), ("target", STATE)):
            np.testing.assert_allclose(page.evaluate(_DATA, name)["value"], matrix.imag.ravel(), atol=1e-6)
        ticks = "() => Bokeh.documents[2].roots()[0].left[0].formatter.doFormat([0, 1, 2, 3, 4], {})"
        assert page.evaluate(ticks) == list(PLAN.labels)
        shows(page, observables=MARKUP)
        assert page.evaluate("() => [window.injected, document.images.length]") == [None, 0]
        assert page.evaluate("() => document.documentElement.scrollHeight <= innerHeight")

        assert shoot(service, producer, 3, sigma=3 * SIGMA)["misfit"]
        shows(
            page,
            warning="MISFIT",
            events="misfit",
            run_flagged="untrusted",
            shot_note="convergence of shot 3",
        )
        assert len(page.evaluate(_DATA, "shot_flagged")["y"]) == 20
        expect(page.locator("#headline")).to_have_css("text-decoration-line", "line-through")
        expect(page.locator("#verdict")).to_be_hidden()

        for shot in range(4, 504):
            producer.send(record(PLAN, seed=shot), shot=shot, start=0)
        last = service.client.wait(503, producer.source)
        shows(page, shot_name="shot 503, final", headline=f"{last['fidelity']:.4f}")
        assert page.evaluate(_DATA, "run_physical")["x"] == list(range(304, 504))
        page.click("button[value=all]")
        shows(page, run_physical="lowest of 2")

        service.client.set_threshold(None)
        service.client.set_target(None)
        last = shoot(service, producer, 504)
        shows(page, headline_name="Purity", headline=f"{last['purity']:.4f}", target_title="imaginary part")


def test_the_page_outlives_the_service_and_its_own_process():
    with chromium() as browser, Service(PLAN, "--sigma", SIGMA) as service, ExitStack() as stack:
        with dashboard(service, "--port", "0", "--stale-after", "0.5") as url:
            page = stack.enter_context(opened(browser, url))
            shows(page, link_title="Waiting for data", headline="–")
            first = shoot(service, service.producer(), 0)
            shows(page, headline=f"{first['purity']:.4f}", link_title="Stale")
            expect(page.locator("#headline-row")).to_have_css("filter", "grayscale(1)")
            service.kill()
            shows(page, link_title="Service gone")
            service.restart()
            shows(page, link_title="Waiting for data", headline="–", events="restart")
        shows(page, link_title="Dashboard offline")
        second = shoot(service, service.producer(), 7)
        with dashboard(service, "--port", url.rsplit(":", 1)[1].strip("/"), "--stale-after", "3600"):
            shows(page, link_title="Live", shot_name="shot 7", headline=f"{second['purity']:.4f}")
            expect(page.locator("#headline-row")).to_have_css("filter", "none")


# Whatever is cut off or runs out of its panel, but for long sentences, which end in an ellipsis by design.
_CROWDED = """() => [...document.querySelectorAll(
    'section, h2 > *, .key, #hero > *, #drift-names td, #health div, #drift-panel .scroll')]
    .filter(e => e.offsetParent && (e.scrollWidth > e.clientWidth + 1
        || (e.matches('section, .scroll') && e.scrollHeight > e.clientHeight + 1)))
    .map(e => e.id || e.textContent)"""


class EightSettings(drifting.ToyTracker):
    """As many as a built-in model has, with the atom number."""

    def track(self, values, sigma=None):
        shot = super().track(values, sigma)
        more = {f"scattering_rate_{n}_hz": Fitted(-2.672e-7, 1.4e-9) for n in range(6)}
        return replace(shot, parameters={**shot.parameters, **more})


def test_the_panels_of_a_tracked_run_fit_a_laptop_a_wall_and_a_narrow_window():
    options = {"tracker": EightSettings(), "target": drifting.RHO, "threshold": 0.98}
    with (
        chromium() as browser,
        Server(None, drifting.SIGMA, watch={"P": np.diag([1.0, 0, 0])}, **options) as server,
        Producer(server.input) as producer,
        dashboard(server, "--port", "0", "--stale-after", "3600") as url,
        opened(browser, url) as page,
    ):
        shows(page, link_title="Waiting for data")
        for shot, x in enumerate((0.0, 0.9, 0.05)):
            producer.send_shot(drifting.record_at(x, shot), shot=shot)
        shows(page, shot_note="convergence of shot 2", drift_failed="failed", drift_names="blind")
        for width, height in ((1366, 700), (2560, 1440), (420, 800)):
            page.set_viewport_size({"width": width, "height": height})
            page.wait_for_timeout(400)
            assert page.evaluate(_CROWDED) == []
            assert page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
        page.click("#drift-panel button[value=populations]")
        expect(page.locator("#populations-panel")).to_be_visible()
        expect(page.locator("#drift-panel")).to_be_hidden()
