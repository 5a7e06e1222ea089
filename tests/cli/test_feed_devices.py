"""From volts at a digitiser's input to a fidelity, through `streamqt feed` and a real service."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from streamqt import fidelity
from streamqt.cesium import RfMicrowave
from streamqt.cli.main import main
from streamqt.detector import Detector
from tests.daq_adapters.devices import instruments
from tests.daq_adapters.devices.ni_card import Card
from tests.stream.rig import Service

# The independent model's records of two pure states, at 0.3 V per unit of spin.
REFERENCE = np.load(Path(__file__).parents[1] / "data" / "rf_microwave.npz")
STATES, SIGNALS = REFERENCE["states"][:2], REFERENCE["signals"][:2]
GAIN, OFFSET, NOISE_V = 0.3, 0.05, 0.003


@pytest.fixture(scope="module")
def service(rf_plan):
    with Service(rf_plan.with_detector(Detector(gain=GAIN, offset=OFFSET))) as running:
        yield running


def polarimeter(state, *, delay_s=0.0, seed=0):
    times = np.arange(2000) * 1e-6
    spline = CubicSpline(times, OFFSET + GAIN * SIGNALS[state])
    noise = np.random.default_rng([state, seed])
    return lambda t: spline(np.clip(t - delay_s, 0, times[-1])) + noise.normal(0, NOISE_V, len(t))


@pytest.fixture
def feed(service, capsys):
    def run(*words, code=0):
        assert (
            main(["feed", *words, "--json", "--input", service.input, "--control", service.control]) == code
        )
        out, run.log = capsys.readouterr()
        run.lines = [json.loads(line) for line in out.splitlines()]
        return [service.client.wait(line["shot"], line["source"]) for line in run.lines]

    return run


def assert_recovered(estimates, states=(0, 1)):
    assert len(estimates) == len(states)
    for estimate, state in zip(estimates, states, strict=True):
        assert fidelity(estimate["rho"], STATES[state]) > 0.99
        assert estimate["warnings"] == []


@pytest.mark.parametrize(
    "model", [instruments.Keysight, instruments.Tektronix, instruments.Rigol, instruments.Rigol12Bit]
)
def test_oscilloscope(feed, model):
    # 6.25 MS/s, and a trigger that falls between two samples.
    timing = {"interval_s": 1.6e-7, "start_s": -200.07e-6, "points": 15_000, "span_v": 1.6, "centre_v": 0.1}
    with model([polarimeter(0), polarimeter(1)], **timing) as scope:
        assert_recovered(
            feed("--scope", scope.address, "--visa-library", "@py", "--channel", "CH1", "--shots", "2")
        )
    assert feed.log.count("interpolated") == 1


def test_a_fast_scope_is_averaged_and_not_just_thinned(feed):
    timing = {"interval_s": 4e-9, "start_s": -10.001e-6, "points": 505_000, "span_v": 1.6, "centre_v": 0.1}
    with instruments.Keysight([polarimeter(0)], **timing) as scope:
        (estimate,) = feed("--scope", scope.address, "--visa-library", "@py", "--shots", "1")
    assert_recovered([estimate], [0])
    assert estimate["sigma"] == pytest.approx(NOISE_V / 25**0.5, rel=0.1)


def test_the_sigma_of_averaged_samples_is_sent_with_them(feed):
    timing = {"interval_s": 1e-8, "start_s": -10.001e-6, "points": 202_000, "span_v": 1.6, "centre_v": 0.1}
    with instruments.Keysight([polarimeter(0)], **timing) as scope:
        options = ["--visa-library", "@py", "--shots", "1", "--sigma", str(NOISE_V)]
        (estimate,) = feed("--scope", scope.address, *options)
    assert estimate["chi2"] / estimate["dof"] == pytest.approx(1, abs=0.12)


def test_a_scope_whose_screen_misses_the_shot(feed):
    with instruments.Keysight([polarimeter(0)], start_s=-1.0) as scope:
        (estimate,) = feed("--scope", scope.address, "--visa-library", "@py", "--shots", "1", code=1)
    assert "it runs from -1 to" in feed.log
    assert (estimate["samples"], estimate["missing"]) == (0, 2000)


def test_red_pitaya(feed):
    with instruments.RedPitayaBoard([polarimeter(0), polarimeter(1)]) as board:
        assert_recovered(feed("--red-pitaya", f"127.0.0.1:{board.port}", "--shots", "2"))
    assert [line["sent"] for line in feed.lines] == [2000, 2000]


@pytest.fixture(scope="module")
def rippled():
    """Volts with what lies between the plan's samples: the ripple at twice the RF frequency."""
    volts = OFFSET + GAIN * RfMicrowave(seed=1, sample_rate_hz=25e6).signal(STATES[0])
    times = np.arange(len(volts)) / 25e6
    spline, sigma = CubicSpline(times, volts), np.sqrt(np.mean((volts - OFFSET) ** 2)) / 100

    def signal():
        noise = np.random.default_rng(0)
        return lambda t: spline(np.clip(t, 0, times[-1])) + noise.normal(0, sigma, len(t))

    return signal


def test_what_timing_costs(feed, rippled, capsys, pytestconfig):
    """The table in docs/digitisers.md; -s prints it."""
    found = {}
    for rate_hz in (1e6, 2.5e6, 6.25e6, 1e8):
        timing = {"interval_s": 1 / rate_hz, "start_s": -50.37e-6, "points": round(2.1e-3 * rate_hz)}
        with instruments.Keysight([rippled()], span_v=1.0, centre_v=OFFSET, **timing) as scope:
            (found["scope", rate_hz],) = feed(
                "--scope", scope.address, "--visa-library", "@py", "--shots", "1"
            )
    for phase in (0, 0.25, 0.5, 0.75, 1):
        with instruments.RedPitayaBoard([rippled()], phase) as board:
            (found["red pitaya", phase],) = feed("--red-pitaya", f"127.0.0.1:{board.port}", "--shots", "1")
    figures = {case: (fidelity(e["rho"], STATES[0]), e["misfit"]) for case, e in found.items()}
    if pytestconfig.getoption("capture") == "no":
        with capsys.disabled():
            print(*figures.items(), sep="\n")
    assert_recovered([found["scope", 6.25e6], found["scope", 1e8], found["red pitaya", 0.5]], [0, 0, 0])
    assert all(value > 0.99 or misfit for value, misfit in figures.values())


@pytest.fixture
def own_source(tmp_path, monkeypatch):
    """The example of docs/digitisers.md, over a driver that gives two shots."""
    page = (Path(__file__).parents[2] / "docs" / "digitisers.md").read_text(encoding="utf-8")
    shots = [polarimeter(state)(1e-6 * np.arange(2000)) for state in (0, 1)]
    card = SimpleNamespace(actual_rate_hz=1e6, wait_for_shot=lambda _: shots.pop(0), close=lambda: None)
    monkeypatch.setitem(sys.modules, "vendor_driver", SimpleNamespace(open_card=lambda *_: card))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    return re.search(r"```python\n(# my_card.py.*?)```", page, re.S)[1]


def test_a_source_of_ones_own(feed, own_source):
    Path("my_card.py").write_text(own_source, encoding="utf-8")
    assert_recovered(feed("--source", "my_card:MyCard", "--shots", "2"))
    for name in ("my_card", "my_card:Other", "no_card:MyCard"):
        feed("--source", name, code=2)
        assert "--source" in feed.log


def test_a_source_that_repeats_a_shot_number_is_stopped(feed, own_source):
    Path("stuck_card.py").write_text(own_source.replace("self.shot += 1", "self.shot = 0"), encoding="utf-8")
    feed("--source", "stuck_card:MyCard", "--shots", "2", code=2)
    assert "must count up" in feed.log


NI = ("--ni", "Dev1/ai0", "--trigger-channel", "/Dev1/PFI0", "--range", "1")


# Interpolation needs a few samples from before the controls begin, hence the last delay.
@pytest.mark.parametrize(
    ("delay_s", "options"), [(0, []), (8e-4, []), (1e-5, ["--sample-rate", "1.5e6", "--resample"])]
)
def test_ni(feed, monkeypatch, delay_s, options):
    Card(monkeypatch, [polarimeter(state, delay_s=delay_s) for state in (0, 1)])
    assert_recovered(feed(*NI, "--shots", "2", "--trigger", str(delay_s), *options))


def test_ni_samples_reach_the_service_while_the_shot_runs(feed, service, monkeypatch):
    card = Card(monkeypatch, [polarimeter(0)])
    before, acquire = service.client.status()["received"], card.acquire

    def acquire_once_the_rest_has_arrived(count):
        service.status(lambda status: status["received"] == before + card.ever_acquired - len(card.buffer))
        acquire(count)

    card.acquire = acquire_once_the_rest_has_arrived
    assert_recovered(feed(*NI, "--shots", "1"), [0])
    assert len(card.reads) > 2


@pytest.mark.parametrize("code", [-200279, -200361])
def test_ni_overflow_reaches_the_service_as_a_gap(feed, monkeypatch, code):
    Card(monkeypatch, [polarimeter(0), polarimeter(1), polarimeter(0, seed=1)], overflows={1300: code})
    torn, *later = feed(*NI, "--shots", "3", code=1)
    assert (torn["samples"], torn["missing"]) == (700, 1300)
    assert str(code) in feed.log and str(code) in feed.lines[0]["loss"]
    assert_recovered(later, [1, 0])


def test_a_coerced_clock_is_refused_before_any_shot(feed, monkeypatch):
    card = Card(monkeypatch, [polarimeter(0)])
    assert feed(*NI, "--sample-rate", "1.5e6", code=2) == []
    assert "1515151.52 Hz" in feed.log and card.cleared and not card.reads
