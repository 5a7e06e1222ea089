import re
from itertools import combinations

import numpy as np
import pytest

from streamqt import Detector, Estimator, InputError, fidelity, reconstruct
from streamqt.atoms import RfMicrowave
from streamqt.simulation import simulate_record
from streamqt.states import coherent_state, random_mixed_state
from streamqt.views import (
    convergence,
    plot_convergence,
    plot_density_bars,
    plot_density_matrix,
    plot_record,
    plot_residuals,
    plot_wigner,
    report_figure,
    save_report,
)
from streamqt.views.plots.curves import record_and_fit
from tests.stream.rig import random_plan
from tests.views.systems import LABELS, SIGMA, STATE, estimator, iq_plan, record, small_plan

Figure = pytest.importorskip("matplotlib.figure").Figure
PLAN = small_plan()
VALUES = record(PLAN)


def axes(**options):
    return Figure().add_subplot(**options)


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text")))


def test_the_heat_map_has_rows_going_down_and_the_estimate_s_labels():
    estimate, ax = estimator(PLAN, VALUES).physical(), axes()
    assert plot_density_matrix(estimate, ax, part="imag") is ax
    np.testing.assert_array_equal(ax.collections[0].get_array(), estimate.rho.imag)
    assert ax.yaxis_inverted()
    assert [label.get_text() for label in ax.get_yticklabels()] == LABELS
    assert not ax.texts


def test_bars_reach_the_matrix_elements():
    ax = axes(projection="3d")
    assert plot_density_bars(STATE, ax, part="imag") is ax
    assert tuple(ax.zz_dataLim.intervalx) == pytest.approx((STATE.imag.min(), STATE.imag.max()))


def test_the_wigner_map_puts_a_spin_along_y_at_the_y_mark():
    ax = axes()
    ket = np.r_[np.zeros(3), coherent_state(0.5, np.pi / 2, np.pi / 2)]
    assert plot_wigner(ket, ax, labels=LABELS, spin=0.5) is ax
    mesh = ax.collections[0]
    peak = mesh.get_coordinates().reshape(-1, 2)[mesh.get_array().argmax()]
    nearest = min(ax.texts, key=lambda text: np.linalg.norm(text.get_position() - peak))
    assert nearest.get_text() == "+y"
    assert ax.get_title() == "F = 1/2, population 1.000"


@pytest.mark.parametrize("plot", [plot_density_matrix, plot_wigner])
def test_a_doubtful_estimate_is_stamped(plot):
    options = {"spin": 1} if plot is plot_wigner else {}
    assert "10 of 24 directions" in words(plot(estimator(PLAN, VALUES[:10]).physical(), axes(), **options))
    assert "misfit" in words(plot(estimator(PLAN, VALUES, SIGMA / 2).linear(), axes(), **options))


def test_convergence_equals_separate_estimates_of_each_beginning():
    values = VALUES.copy()
    values[100:140] = np.nan
    curves = convergence(PLAN, values, sigma=SIGMA, target=STATE, points=36)
    assert list(curves.rank[:3]) == [10, 20, 24]
    assert np.isnan(curves.linear_fidelity[:2]).all()
    alone = Estimator(PLAN, SIGMA)
    alone.update(values[:100])
    alone.update(values[140:240], start=140)
    overlap = alone.linear().expectation(STATE)
    assert curves.times_s[19] == pytest.approx(240e-5)
    assert curves.fidelity[19] == pytest.approx(fidelity(alone.physical().rho, STATE), abs=1e-3)
    assert curves.interval[19] == pytest.approx(overlap.value + 1.959964 * overlap.stderr * np.array([-1, 1]))
    assert curves.bounds[19] == pytest.approx(alone.fidelity_bounds(STATE), abs=0.01)
    ax = axes()
    assert plot_convergence(curves, ax) is ax
    drawn = {line.get_label(): line for line in ax.lines}["physical"]
    np.testing.assert_allclose(drawn.get_xydata(), np.c_[1e3 * curves.times_s, curves.fidelity])


def test_convergence_claims_no_interval_for_a_mixed_target_and_needs_no_target():
    assert np.isnan(convergence(PLAN, VALUES, target=random_mixed_state(5, 1), points=3).interval).all()
    assert "expected error" in words(plot_convergence(convergence(PLAN, VALUES, points=3), axes()))


def test_residuals_are_those_that_the_estimator_minimised():
    plan = small_plan(detector=Detector(gain=3.0, offset=1.0, baseline_order=1))
    values = record(plan, offset=0.7, drift=0.4)
    linear = estimator(plan, values).linear()
    residuals = plot_residuals(plan, values, linear, axes()).lines[0].get_ydata()
    assert np.sum(residuals**2) / SIGMA**2 == pytest.approx(linear.chi2)
    shown, fit = plot_record(plan, values, linear, axes()).lines
    np.testing.assert_allclose(shown.get_ydata(), values)
    np.testing.assert_allclose(fit.get_ydata(), values - residuals)


def test_an_iq_record_of_two_parts_is_drawn_in_both_quadratures():
    plan = iq_plan()
    values = record(plan)
    values[7] = np.nan
    (result,) = reconstruct(plan, values, sigma=SIGMA)
    residuals = [
        line.get_ydata() for line in plot_residuals(plan, values, result.rho_linear, axes()).lines[:2]
    ]
    assert np.isnan(residuals).sum() == 2
    assert np.nansum(np.square(residuals)) / SIGMA**2 == pytest.approx(result.chi2)
    curves = convergence(plan, values, sigma=SIGMA, target=STATE, points=5)
    assert curves.times_s[-1] == pytest.approx(150 / 1e5 + 100 / 1e3)
    assert curves.fidelity[-1] == pytest.approx(fidelity(result.rho, STATE), abs=1e-6)
    text = words(report_figure(plan, values, result.estimate, sigma=SIGMA, target=STATE))
    for part in (
        "fit of Q",
        "Samples of 2 parts",
        "95 % bounds",
        f"Purity {result.purity_linear:.4f} ±",
    ):
        assert part in text


def test_a_misfit_widens_the_curves_as_it_does_the_result_and_each_doubt_is_stamped():
    with pytest.warns(UserWarning, match="do not fit"):
        (result,) = reconstruct(PLAN, VALUES, sigma=SIGMA / 3, target=STATE)
    curves = convergence(PLAN, VALUES, sigma=SIGMA / 3, target=STATE, points=3)
    assert np.ptp(curves.interval[-1]) == pytest.approx(2 * 1.96 * result.fidelity_stderr, rel=0.01)
    assert "misfit" in words(plot_convergence(curves, axes()))
    assert "misfit" in words(plot_density_matrix(result, axes()))
    for estimate in (result.estimate, estimator(PLAN, VALUES, SIGMA / 3).physical()):
        assert f"errors widened ×{result.widening:.3g}" in words(report_figure(PLAN, VALUES, estimate))
    for sigma, kind in ((None, "untested"), (3 * SIGMA, "sigma-too-large")):
        assert kind in words(plot_convergence(convergence(PLAN, VALUES, sigma=sigma, points=2), axes()))


@pytest.mark.parametrize(("panels", "inches"), [(1, (7, 5)), (2, (7, 3)), (3, (7, 2.4))])
@pytest.mark.parametrize("labels", [RfMicrowave().labels, RfMicrowave(atom="Rb87").labels, LABELS], ids=len)
def test_the_labels_of_bars_do_not_overprint_in_a_panel_of_a_paper_s_figure(labels, panels, inches):
    figure = Figure(figsize=inches, layout="constrained")
    ax = figure.subplots(1, panels, subplot_kw={"projection": "3d"}, squeeze=False)[0, 0]
    plot_density_bars(random_mixed_state(len(labels), 1), ax, labels=labels)
    figure.draw_without_rendering()
    rows, columns = ax.get_xticklabels(), ax.get_yticklabels()
    assert min(len(rows), len(columns)) >= 2
    assert all(each.get_text() == labels[int(at)] for each, at in zip(rows, ax.get_xticks(), strict=True))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in (*rows, *columns, *ax.child_axes)]
    assert not [(a, b) for a, b in combinations(boxes, 2) if a.overlaps(b)]


def test_a_software_filter_acts_on_record_and_fit_alike():
    plan = small_plan(detector=Detector(bandpass_hz=(2e3, 2e4)))
    shown, fit = record_and_fit(plan, VALUES, STATE)
    np.testing.assert_allclose(shown, plan.detector.filter(VALUES, 1e5), atol=1e-12)
    np.testing.assert_allclose(fit, plan.detector.filter(plan.signal(STATE), 1e5), atol=1e-12)


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")])
def test_a_report_is_saved_whatever_its_title_and_labels(tmp_path, suffix, magic):
    plan = small_plan(labels=[r"$\bad{$", "b", "c", "d", "e"]) if suffix == "png" else PLAN
    path = tmp_path / f"report.{suffix}"
    save_report(path, plan, VALUES, estimator(plan, VALUES).physical(), sigma=SIGMA, title=r"$\nope$.csv")
    assert path.read_bytes().startswith(magic)
    assert list(tmp_path.iterdir()) == [path]


def test_a_report_states_both_fidelities_and_a_misfit_that_chi_squared_cannot_see():
    values = VALUES + 0.1 * np.sin(np.arange(400) / 20)
    estimate = estimator(PLAN, values, None).physical()
    text = words(report_figure(PLAN, values, estimate, target=STATE))
    assert f"physical {fidelity(estimate.rho, STATE):.4f} (for display" in text
    assert f"Fidelity {estimate.linear.expectation(STATE).value:.4f} ±" in text
    assert "Warning, misfit" in text
    assert "not to be quoted" in text
    assert "F = 1," in text
    assert "F = 1/2," in text


@pytest.mark.parametrize(("atom", "spins"), [("Rb85", "32"), ("K39", "21")])
def test_a_report_shows_the_manifolds_of_the_plan_s_own_atom(atom, spins):
    labels = RfMicrowave(atom=atom).labels
    plan = random_plan(len(labels), 300, labels=labels)
    values = simulate_record(plan, random_mixed_state(plan.dim, 1), SIGMA, seed=1)
    text = words(report_figure(plan, values, estimator(plan, values).physical(), sigma=SIGMA))
    assert re.findall(r"Wigner function, F = (\d)", text) == list(spins)
    assert all(label in text for label in labels)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: plot_density_matrix(STATE, axes(), part="phase"), "part"),
        (lambda: plot_density_matrix(STATE, axes(), labels=["a"]), "labels"),
        (lambda: plot_density_matrix(STATE, axes(), limit=0), "limit"),
        (lambda: plot_density_bars(STATE, axes()), "three-dimensional"),
        (lambda: plot_wigner(STATE, axes(), labels=LABELS), "F = 1, 1/2"),
        (lambda: plot_wigner(STATE, axes(), spin=1), "labels=plan.labels"),
        (lambda: plot_record(PLAN, np.zeros(401), STATE, axes()), "1 to 400"),
        (lambda: plot_record(PLAN, VALUES, np.eye(2) / 2, axes()), "dimension 5"),
        (lambda: convergence(PLAN, np.full(400, np.nan)), "no sample"),
        (lambda: save_report("plot.bmp", PLAN, VALUES, None), ".png, .pdf or .svg"),
        (lambda: save_report("no/such/plot.png", PLAN, VALUES, None), "does not exist"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
