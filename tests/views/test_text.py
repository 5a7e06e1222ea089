import dataclasses
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from streamqt import Detector, Estimator
from streamqt.formatting import with_error, with_prefix
from tests.views.systems import LABELS, SIGMA, estimator, record, small_plan

PLAN = small_plan()


def test_a_good_estimate_prints_its_figures_and_no_warning():
    made = estimator(PLAN, record(PLAN))
    linear, physical = made.linear(), made.physical()
    top = linear.rho.diagonal().real.argmax()
    value, error = repr(linear).split(LABELS[top].replace("⟩", ">"))[1].splitlines()[0].split("+/-")
    assert float(value) == pytest.approx(linear.rho[top, top].real, abs=1e-4)
    assert float(error) == pytest.approx(linear.stderr[top, top].real, rel=0.05)
    for text in (repr(linear), repr(physical)):
        assert "400 samples, 24 of 24 directions" in text
        assert f"{linear.chi2:.1f}/376" in text
        assert "WARNING" not in text
        assert text.isascii()


def test_every_reason_for_doubt_is_printed():
    assert "not measured" in repr(Estimator(PLAN, SIGMA).linear())
    assert "14 of 24 directions are not measured" in repr(estimator(PLAN, record(PLAN)[:10]).physical())
    noisy = estimator(PLAN, record(PLAN, sigma=2 * SIGMA))
    assert "misfit" in repr(noisy.linear())
    assert "misfit" in noisy.physical()._repr_html_()
    assert "no physical state fits" in repr(estimator(PLAN, 1.5 * record(PLAN), None).physical())
    assert "not converged" in repr(dataclasses.replace(noisy.physical(), converged=False))


def test_an_estimated_sigma_is_not_passed_off_as_a_good_fit():
    assert "chi2" not in repr(estimator(PLAN, record(PLAN), None).linear())
    assert "too few samples" in repr(estimator(PLAN, record(PLAN)[:3], None).physical())


def test_a_plan_prints_its_grid_and_detector():
    text = repr(small_plan(time_origin_s=-2e-5, detector=Detector(gain=2.0, bandpass_hz=(1e3, 2e4))))
    for part in ("d = 5", "400 at 100 kS/s, 4 ms", "-20 us", "gain = 2", "bandpass_hz = [1000, 20000]", "P1"):
        assert part in text


def test_labels_stay_text():
    plan = small_plan(labels=["<script>", "a&b", "\x1b[2J", '"', "</td>"])
    made = estimator(plan, record(plan))
    for thing in (plan, made.linear(), made.physical()):
        assert "\x1b" not in repr(thing)
        page = ElementTree.fromstring(thing._repr_html_())
        assert page.find(".//script") is None
        assert "<script>" in "".join(page.itertext())


def test_printing_loads_no_plotting_library():
    code = (
        "import sys, streamqt.formatting; sys.exit(bool({'matplotlib', 'bokeh', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_numbers_are_rounded_to_their_error():
    assert with_error(0.99876, 0.00234) == "0.9988 +/- 0.0023"
    assert with_error(-1e-5, 0.12) == "0.00 +/- 0.12"
    assert with_error(3.2e-9, 4e-11) == "3.2e-09 +/- 4e-11"
    assert with_error(9.9e37, 0.002) == "9.9e+37 +/- 0.002"
    assert with_error(9192631770.2, 1.5) == "9192631770.2 +/- 1.5"
    assert with_error(0.5, float("inf")) == "not measured"
    assert [with_prefix(value, "S/s") for value in (999_800, 1250, 0)] == ["1 MS/s", "1.25 kS/s", "0 S/s"]
