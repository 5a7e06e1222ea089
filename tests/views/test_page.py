"""The dashboard in real browsers: first with real processes behind it, then with a bench."""

import re
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from streamqt.estimation.tracked import Fitted
from streamqt.formatting import with_error
from streamqt.simulation import simulate_record
from streamqt.stream.engine.reports import event
from tests.stream import drifting
from tests.stream.rig import PATIENCE_S, Service
from tests.views.bench import KET, Bench, caesium, gated, tracked
from tests.views.browsers import chromium, dashboard, firefox_page
from tests.views.stage import staged
from tests.views.systems import LABELS, SIGMA, STATE, record, small_plan

pytest.importorskip("bokeh")
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=1000 * PATIENCE_S)

MARKUP = '<img src=x onerror="window.injected=1">'
PLAN = small_plan(labels=["$$x$$", "<b>", *LABELS[2:]])
_DATA = "name => model(name).data"


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module", params=["chromium", pytest.param("firefox", marks=pytest.mark.long)])
def shared_stage(request):
    page = firefox_page() if request.param == "firefox" else request.getfixturevalue("browser").new_page()
    with page as opened_page, staged(opened_page) as stage:
        yield stage


@pytest.fixture
def stage(shared_stage, request):
    shared_stage.name = re.sub(r"\W+", "-", request.node.name)
    return shared_stage


def quoted(estimate, name="fidelity"):
    return with_error(estimate[f"{name}_linear"], estimate[f"{name}_stderr"], "±")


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
    page.close()
    assert not faults


def shoot(service, producer, shot, **noise):
    producer.send(record(PLAN, seed=shot, **noise), shot=shot, start=0)
    return service.client.wait(shot, producer.source)


def shows(page, **texts):
    for name, text in texts.items():
        expect(page.locator(f"#{name.replace('_', '-')}")).to_contain_text(text)


def test_the_page_shows_what_is_on_the_wire(browser):
    with (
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
        last = wire[-1]
        shows(page, headline=quoted(last), seconds=f"physical {last['fidelity']:.4f}")
        expect(page).to_have_title(f"{quoted(last)} · streamqt")
        shows(page, link_title="Live", verdict="PASS", rank="24 of 24 directions", record_axis="shot 2")
        assert page.evaluate(_DATA, "run_physical")["y"] == pytest.approx([shot["fidelity"] for shot in wire])
        assert page.evaluate(_DATA, "record")["value"] == pytest.approx(record(PLAN, seed=2), rel=1e-5)
        page.click("button[value=imag]")
        page.wait_for_function("() => Math.min(...model('estimate').data.value) < 0")
        for name, matrix in (("estimate", last["rho"]), ("target", STATE)):
            np.testing.assert_allclose(page.evaluate(_DATA, name)["value"], matrix.imag.ravel(), atol=1e-6)
        ticks = "() => model('estimate_axis').formatter.doFormat([0, 1, 2, 3, 4], {})"
        assert page.evaluate(ticks) == list(PLAN.labels)
        shows(page, observables=MARKUP)
        assert page.evaluate("() => [window.injected, document.images.length]") == [None, 0]
        assert page.evaluate("() => document.documentElement.scrollHeight <= innerHeight")

        assert shoot(service, producer, 3, sigma=3 * SIGMA)["misfit"]
        shows(
            page,
            warning="MISFIT",
            doubts="misfit",
            run_flagged="untrusted",
            shot_axis="shot 3",
        )
        page.wait_for_function("() => model('shot_flagged').data.y.length === 20")
        expect(page.locator("#headline")).to_have_css("text-decoration-line", "line-through")
        expect(page.locator("#verdict")).to_be_hidden()

        for shot in range(4, 504):
            producer.send(record(PLAN, seed=shot), shot=shot, start=0)
        last = service.client.wait(503, producer.source)
        shows(page, shot_name="shot 503, final", headline=quoted(last))
        assert page.evaluate(_DATA, "run_physical")["x"] == list(range(304, 504))
        page.click("button[value=all]")
        shows(page, run_physical="lowest of 2")

        service.client.set_threshold(None)
        service.client.set_target(None)
        last = shoot(service, producer, 504)
        shows(page, headline_name="Purity", headline=quoted(last, "purity"), target_title="real part")


@pytest.mark.long
def test_the_page_outlives_the_service_and_its_own_process(browser):
    with Service(PLAN, "--sigma", SIGMA) as service, ExitStack() as stack:
        with dashboard(service, "--port", "0", "--stale-after", "0.5") as url:
            page = stack.enter_context(opened(browser, url))
            shows(page, link_title="Waiting for data", headline="–")
            first = shoot(service, service.producer(), 0)
            shows(page, headline=quoted(first, "purity"), link_title="Stale")
            expect(page.locator("#second-row")).to_have_css("filter", "grayscale(1)")
            service.kill()
            shows(page, link_title="Service gone")
            service.restart()
            shows(page, link_title="Waiting for data", headline="–", events="restart")
        shows(page, link_title="Dashboard offline")
        second = shoot(service, service.producer(), 7)
        with dashboard(service, "--port", url.rsplit(":", 1)[1].strip("/"), "--stale-after", "3600"):
            shows(page, link_title="Live", shot_name="shot 7", headline=quoted(second, "purity"))
            expect(page.locator("#second-row")).to_have_css("filter", "none")


class EightSettings(drifting.ToyTracker):
    """As many as a built-in model has, with the atom number."""

    def track(self, values, sigma=None):
        shot = super().track(values, sigma)
        more = {f"scattering_rate_{n}_hz": Fitted(-2.672e-7, 1.4e-9) for n in range(6)}
        return replace(shot, parameters={**shot.parameters, **more})


@pytest.fixture(scope="module")
def drifted():
    records = [drifting.record_at(x, shot) for shot, x in enumerate((0.0, 0.9, 0.05))]
    return tracked(records, EightSettings(), threshold=0.98, watch={"P": np.diag([1.0, 0, 0])})


def test_a_tracked_run_fits_a_laptop_a_wall_and_a_narrow_window(stage, drifted):
    for size in ((1366, 700), (2560, 1440), (420, 800)):
        stage.show(drifted, size)
        assert len(stage.text("#drift-names td").splitlines()) == 2 * 8
        assert stage.text("#drift-failed") == "untrusted"
        scales = stage.page.evaluate("() => labelsOf('drift').map(label => label.text)")
        assert sorted(scales) == sorted(stage.data("drift_labels")["label"])
        assert len(scales) == 2 * 8


def test_clipping_is_said_in_full_and_events_are_not_cut(stage):
    bench = Bench(threshold=0.9)
    bench.heartbeat()
    bench.send(record(PLAN).clip(-0.5, 0.5))
    bench.report(event("gap", "shot 0 ended with samples missing, " + "and a long reason " * 6 + "why"))
    for size in ((1920, 1080), (1366, 650)):
        stage.show(bench, size)
        assert re.fullmatch("MISFIT.*Samples clipped", stage.text("#warning"))
        assert "set clip in the plan's [detector] table" in stage.text("#doubts")
    bench.shot(1)
    stage.show(bench, (1367, 650))
    assert "a long reason why" in stage.text("#events tr")


def test_a_shot_of_another_plan_has_one_chi_squared_and_one_size_of_misfit(stage):
    bench = Bench()
    values = record(PLAN) + np.linspace(0, 0.6, 400) ** 2 * np.sin(np.arange(400.0) ** 2)
    bench.heartbeat()
    for start in range(0, 400, 50):
        bench.send(values[start : start + 50], start=start)
        if "event" in bench.last and start < 350:
            assert re.match(r"after \d+ samples of shot 0", bench.page()["tables"]["events"][0][2])
    final, early = bench.last["linear"], bench.last["event"]
    assert early["misfit_size"] < 0.7 * final["misfit_size"]
    stage.show(bench)
    text = stage.text("section, #health")
    ratios = [float(found) for found in re.findall(r"(?:chi2|χ²)/dof\s+(?:is )?([\d.]+)", text)]
    assert ratios == pytest.approx([final["chi2"] / final["dof"]] * max(len(ratios), 1), rel=0.01)
    assert set(re.findall(r"([\d.]+) % of the signal", text)) == {f"{100 * final['misfit_size']:.2g}"}


def test_both_plots_of_a_shot_name_the_one_that_they_draw(stage):
    bench = Bench()
    bench.shot(0, convergence=True)
    error = bench.last["physical"]["expected_error"]
    bench.send(np.full(400, np.nan), 1, skip_nan=True)
    stage.show(bench)
    assert stage.text("#shot-name").startswith("shot 1,")
    assert stage.text("#shot-axis") == stage.text("#information-axis") == "shot 0 · time in ms"
    assert (stage.text("#rank"), stage.text("#error")) == ("24 of 24 directions", f"{error:#.3g}")


def test_sixteen_levels_and_five_observables_lose_nothing_in_a_small_window(stage):
    names = ["Fx", "Fy", "Fz", "Fz1", "Fz2"]
    bench, state = caesium(watch={name: np.diag(np.arange(16.0) - at) for at, name in enumerate(names)})
    bench.heartbeat()
    bench.send(simulate_record(bench.plan, state, SIGMA, seed=1), convergence=True)
    final = bench.last["physical"]
    evolved = {"now": -0.0005912, "now_stderr": 0.00091, "now_sample": 399}
    bench.publish(
        "physical", **final | {"observables": {k: v | evolved for k, v in final["observables"].items()}}
    )
    bench.now += 10
    for size in ((390, 800), (960, 700), (1024, 768)):
        stage.show(bench, size)
        assert stage.text("#observables td:first-child").split() == names
        assert "These numbers are old" in stage.text("#link-detail")
        assert "target squeezed-cat" in stage.text("#settings")
        assert "time in" in stage.text("#shot-axis")
        assert len(stage.ticks("estimate")) >= 4


@pytest.mark.parametrize(
    "spoil",
    [lambda values: 1000 * values, lambda values: np.r_[9.9e37, values[1:]]],
    ids=["mV", "over-range"],
)
def test_huge_figures_get_exponents(stage, spoil):
    bench = Bench(watch=PLAN.observables)
    bench.heartbeat()
    bench.send(spoil(record(PLAN)), convergence=True)
    stage.show(bench)
    text, final = stage.text("section, #health"), bench.last["linear"]
    assert f"{final['chi2'] / final['dof']:.3g}" in stage.text("#health")
    assert "e+" in stage.text("#health")
    assert not re.findall(r"\d{8,}", text)


def test_a_second_shot_that_is_slow_to_come_raises_no_alarm(stage):
    bench = Bench()
    for number in range(3):
        bench.shot(number)
        bench.heartbeat(after_s=7)
        stage.show(bench)
        assert stage.text("#link-title") == "Live"


@pytest.mark.parametrize(
    ("numbers", "note"),
    [([0, 1, 2] * 5, "counted as they finish"), (range(1001, 1462), "")],
    ids=["restarts", "461"],
)
def test_the_axis_of_shots_is_usable(stage, numbers, note):
    bench = Bench()
    bench.shot(0)
    final = bench.last["physical"]
    bench.restart("second")
    bench.heartbeat()
    bench.publish("history", shots=[final | {"shot": shot, "number": at} for at, shot in enumerate(numbers)])
    stage.show(bench, choices="span=all")
    ticks = [int(text) for text in stage.ticks("run")]
    assert len(ticks) >= 3
    assert ticks == sorted(set(ticks))
    assert stage.text("#run-axis") == note
    assert note or numbers[0] - 15 <= ticks[0] < ticks[-1] <= numbers[-1] + 15


def test_the_imaginary_part_is_shown_without_a_target(stage):
    bench = Bench(target=None)
    bench.shot(0)
    stage.show(bench, choices="part=imag")
    assert stage.text("#estimate-title") == "physical estimate, imaginary part"
    expected = bench.last["physical"]["rho"].imag.ravel()
    np.testing.assert_allclose(stage.data("estimate")["value"], expected, atol=1e-6)


def test_the_keyboard_keeps_its_focus_and_a_reload_keeps_the_choices(stage, drifted):
    stage.show(drifted)
    for value in ("imag", "populations"):
        stage.page.evaluate("value => document.querySelector(`button[value=${value}]`).focus()", value)
        stage.page.keyboard.press("Enter")
        stage.settle()
        assert stage.text(":focus") == {"imag": "Im"}.get(value, value)
    stage.page.reload()
    stage.loaded()
    assert {"Im", "populations"} <= set(stage.text("[aria-pressed=true]").split())
    assert (stage.text("#slot-title"), stage.text("#drift-panel")) == ("Populations", "")


def test_a_scan_is_drawn_against_numbers_or_against_text(stage):
    options = {"mode": "accumulate", "group_by": "angle", "watch": {MARKUP: np.diag([0.0, 1, 0, 0, 0])}}
    bench, angles = Bench(target=KET, **options), np.linspace(0, 3, 13)
    bench.scan(angles.tolist(), repeats=2)
    stage.show(bench)
    assert stage.data("scan")["y"] == pytest.approx(np.cos(angles) ** 2, abs=0.01)
    assert stage.ticks("scan")[:2] == ["0", "0.5"]
    pick = """name => {
        const list = Object.assign(document.querySelector('select'), {value: name});
        list.dispatchEvent(new Event('change'));
    }"""
    stage.page.evaluate(pick, MARKUP)
    stage.settle()
    assert stage.data("scan")["y"] == pytest.approx(np.sin(angles) ** 2, abs=0.01)
    bench = Bench(target=KET, **options)
    bench.scan(names := ["$$x$$", "<b>cat</b>", "007"])
    stage.show(bench, (1024, 768))
    assert stage.ticks("scan") == names
    assert stage.page.evaluate("() => [window.injected ?? 0, document.images.length]") == [0, 0]


def test_a_gate_leads_with_its_process_fidelity_and_has_a_picture_of_its_error(stage):
    bench = gated(0.1)
    stage.show(bench)
    assert (stage.text("#headline-name"), stage.text("#headline")) == (
        "Process fidelity",
        quoted(bench.last["process"]),
    )
    assert stage.ticks("scan") == ["X", "Y", "Z"]
    assert stage.data("estimate")["value"] == pytest.approx([0, 0.05, 0.05, 0], abs=0.005)
    stage.show(bench, (1024, 768), "view=shots")
    assert stage.text("#headline-name") == "Purity"
