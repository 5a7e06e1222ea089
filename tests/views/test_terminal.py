import math

import pytest

from streamqt.views.live.charts import sparkline
from tests.stream import drifting
from tests.views.bench import PLAN, Bench, Screen, tracked
from tests.views.systems import SIGMA, record


def stream_a_shot(bench):
    values = record(PLAN)
    bench.heartbeat()
    for start in range(0, 400, 20):
        bench.heartbeat(after_s=0.25)
        bench.send(values[start : start + 20], start=start)
        bench.monitor.refresh()


def test_sparklines_stack_and_leave_gaps():
    assert sparkline([0, 0.5, math.nan, 1, 7]) == ["▁▄ ██"]
    assert sparkline([0.25, 0.75], rows=2) == [" ▄", "▄█"]


def test_the_panel_shows_the_message_s_figures_and_fits_80_by_24():
    bench = Bench(threshold=0.9, watch={f"P{n}": PLAN.observables["P1"] for n in range(9)})
    stream_a_shot(bench)
    for kind in "abcde":
        bench.publish("event", kind=kind, message="long " * 50)
    bench.shot(1)
    wire, frame = bench.last["physical"], bench.frame()
    for part in (
        f"{wire['fidelity']:.4f}",
        f"Fidelity  {wire['fidelity_linear']:.4f} ± {wire['fidelity_stderr']:.4f}",
        "24 of 24 directions",
        "PASS",
        "█",
    ):
        assert part in frame
    assert f"χ²/dof {bench.last['linear']['chi2'] / bench.last['linear']['dof']:.3f}" in frame
    assert "95 % bounds" in frame
    assert len(frame.splitlines()) <= 24
    bench.heartbeat(after_s=31)
    assert "Stale" in bench.frame()
    assert "PASS" not in bench.frame()


@pytest.mark.parametrize(("encoding", "legacy"), [("ascii", False), ("utf-8", True)])
def test_an_old_console_gets_only_ascii(encoding, legacy):
    bench = Bench(screen=Screen(encoding), legacy_windows=legacy, watch=PLAN.observables)
    with bench.monitor:
        stream_a_shot(bench)
    assert bench.screen.text().isascii()
    assert "chi2/dof" in bench.screen.text()
    assert "##" in bench.screen.text()


def test_a_pipe_gets_one_plain_line_for_each_result_and_change():
    bench = Bench(screen=Screen("ascii", terminal=False))
    with bench.monitor:
        stream_a_shot(bench)
        wire = bench.last["physical"]
        bench.shot(1, sigma=3 * SIGMA, convergence=True)
        bench.now += 10
        bench.monitor.refresh()
        bench.monitor.refresh()
    lines = bench.screen.text().splitlines()
    good, bad = (line for line in lines if "final" in line)
    assert f"fidelity {wire['fidelity_linear']:.4f} +/- {wire['fidelity_stderr']:.4f} | physical" in good
    assert "MISFIT" in bad
    (trace,) = (line for line in lines if line.startswith("shot 1, convergence"))
    assert trace.endswith(f"{bench.last['physical']['fidelity']:.4f} at 400 samples | untrusted")
    assert [line for line in lines if line.startswith("Service gone")] == lines[-1:]
    assert "\x1b" not in bench.screen.text()


@pytest.mark.parametrize("terminal", [True, False])
def test_text_from_the_stream_cannot_steer_the_terminal(terminal):
    bench = Bench(screen=Screen(terminal=terminal), target_name="[/bold]")
    with bench.monitor:
        bench.shot(0)
        bench.publish("event", kind="rejected", message="[red]x[/blue] \x1b]0;title\x07\nforged")
    assert r"[red]x[/blue] \x1b]0;title\x07\nforged" in bench.screen.text()


@pytest.mark.parametrize(("width", "height"), [(80, 24), (40, 20), (200, 60)])
def test_a_tracked_run_fits_the_terminal_whatever_its_size(width, height):
    bench = tracked([drifting.record_at(0.0), drifting.record_at(0.05, 1)])
    bench.console.size = width, height
    lines = bench.frame().splitlines()
    assert len(lines) <= height
    assert max(map(len, lines)) <= width
    assert "fitted settings" in bench.frame()
