"""Every kind of record by every route: all must find the same figures and the same warnings.

The shots are two good ones, one with 30 NaNs and one that misfits. Each service is restarted from its journal
after the second.
"""

import warnings
from functools import cache

import numpy as np
import pytest

from streamqt import Estimator, combine, reconstruct
from streamqt.calibration import Tracker
from streamqt.errors import StreamqtWarning
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.quality import assess
from streamqt.stream import Client, Producer, Server
from tests.kinds import KINDS, RHO, SIGMA, TARGET, model_of, shots_of

TRUTH = np.vdot(TARGET, RHO @ TARGET).real
EXPECTED = [set(), set(), {"missing"}, {"misfit"}]
each_kind = pytest.mark.parametrize("kind", KINDS)


def served(kind, folder, tracked=False, **options):
    finals = []
    for numbers in ((0, 1), (2, 3)):
        source = {"tracker": Tracker(model_of(kind), SIGMA)} if tracked else {"plan": model_of(kind).plan()}
        server = Server(**source, sigma=SIGMA, target=TARGET, journal=folder, **options)
        with server, Producer(server.input) as producer, Client(server.control, 90) as client:
            for number in numbers:
                producer.send_shot(shots(kind, tracked)[number], shot=number, chunk=70, skip_nan=True)
                finals.append(client.wait(number, producer.source, 90))
    return finals


@cache
def shots(kind, drifting):
    return shots_of(kind, drifting)


@cache
def reconstructed(kind, refit):
    with warnings.catch_warnings(action="ignore", category=StreamqtWarning):
        return reconstruct(model_of(kind), shots(kind, refit), sigma=SIGMA, target=TARGET, refit=refit)


def of_estimate(linear):
    found = linear.expectation(TARGET)
    return np.array([*found[:2], *unbiased_purity(linear)[:2], *linear.stderr.view(float).ravel()])


def of_fields(fields):
    names = "fidelity_linear", "fidelity_stderr", "purity_linear", "purity_stderr"
    errors = fields.get("rho_stderr", fields.get("stderr"))
    return np.array([*(fields[name] for name in names), *errors.view(float).ravel()])


def kinds_of(texts, kind):
    found = {text.partition(":")[0] for text in texts}
    assert ("clipped" in found) == (kind == "clip")
    return found - {"clipped"}


@each_kind
def test_single_shots(kind, tmp_path):
    routes = zip(
        shots(kind, False), reconstructed(kind, False), served(kind, tmp_path), EXPECTED, strict=True
    )
    for values, result, final, expected in routes:
        estimator = Estimator(model_of(kind).plan(), SIGMA, skip_nan=True)
        for chunk in np.array_split(values, 7):
            estimator.update(chunk)
            estimator.linear()
        estimate = estimator.physical()
        estimate = estimate.widened(assess(estimate).widening)
        fields = result.to_dict()
        for other in (fields, final):
            assert of_fields(other) == pytest.approx(of_estimate(estimate.linear), rel=1e-6)
            assert other["rho"] == pytest.approx(estimate.rho, abs=1e-4)
            assert kinds_of(other["warnings"], kind) == expected
            assert (other["missing"], other["clipped"]) == (estimator.missing, estimator.clipped)
        for name in ("samples", "rank", "widening", "misfit", "misfit_size", "gain", "gain_stderr"):
            assert final.get(name, 0) == pytest.approx(fields.get(name, 0), rel=1e-6), name
        assert ("gain" in fields) == (kind == "gain_spread")
        assert final["doubts"] == result.warnings
        assert abs(result.fidelity_linear - TRUTH) < 4 * result.fidelity_stderr


@pytest.mark.parametrize("mode", ["accumulate", "forget", "average"])
@each_kind
def test_pools(kind, mode, tmp_path):
    keep = 0.5 if mode == "forget" else 1.0
    finals = served(kind, tmp_path, mode=mode, **({"forgetting": keep} if keep < 1 else {}))
    estimator = Estimator(model_of(kind).plan(), SIGMA, skip_nan=True)
    for count, (values, final, expected) in enumerate(
        zip(shots(kind, False), finals, EXPECTED, strict=True), 1
    ):
        estimator.update(values)
        run = combine(reconstructed(kind, False)[:count])
        assert final["shots"] == run.shots == count
        assert kinds_of(final["warnings"], kind) == expected <= kinds_of(run.warnings, kind)
        # Each widens by the misfit of its own question. Shots of unlike J weigh in a scatter by their order.
        twin = run.linear if mode == "average" else estimator.evidence().linear()
        found, wanted = of_fields(final), of_estimate(twin)
        assert found[0] == pytest.approx(wanted[0], rel=1e-6)
        if count < 4:
            assert found == pytest.approx(wanted, rel=0.15 if mode == "average" else 1e-6)
        assert np.linalg.norm(list(final["fidelity_budget"].values())) == pytest.approx(found[1])
        estimator.next_shot(keep)


@pytest.mark.parametrize("mode", ["single", "average"])
@each_kind
def test_tracking(kind, mode, tmp_path):
    fits = []
    for records in np.split(shots(kind, True), 2):
        tracker = Tracker(model_of(kind), SIGMA)
        tracker.resume({"field_hz": fits[-1].parameters["field_hz"].value} if fits else {})
        fits += [tracker.fit(values) for values in records]
    finals = served(kind, tmp_path, tracked=True, mode=mode)
    routes = zip(fits, reconstructed(kind, True), finals, EXPECTED, strict=True)
    for count, (fit, result, final, expected) in enumerate(routes, 1):
        wanted, refitted = of_estimate(fit.estimate.linear), of_fields(result.to_dict())
        # A refit starts from the model's own values, as a new tracker does.
        fresh = Tracker(model_of(kind), SIGMA).fit(shots(kind, True)[count - 1])
        assert refitted == pytest.approx(of_estimate(fresh.estimate.linear), rel=1e-6)
        # Where a fit starts hardly matters, but in a misfit it decides some of the samples near a limit.
        if (kind, expected) != ("clip", {"misfit"}):
            assert abs(refitted[0] - wanted[0]) < 0.05 * wanted[1]
            assert refitted == pytest.approx(wanted, rel=0.02)
        if mode == "single":
            assert of_fields(final) == pytest.approx(wanted, rel=1e-6)
            assert final.get("gain_stderr", 0) == pytest.approx(result.gain_stderr or 0, rel=0.02)
        else:
            mean = combine(fits[:count]).expectation(TARGET).value
            assert final["fidelity_linear"] == pytest.approx(mean, rel=1e-6)
        field = fit.parameters["field_hz"]
        for value, stderr in (
            (result.parameters["field_hz"].value, result.parameters["field_hz"].stderr),
            (final["parameters"]["field_hz"]["value"], final["parameters"]["field_hz"]["stderr"]),
        ):
            assert abs(value - field.value) < 0.05 * field.stderr
            assert stderr == pytest.approx(field.stderr, rel=0.02)
        for texts in (fit.warnings, result.warnings, final["warnings"]):
            assert kinds_of(texts, kind) == expected
