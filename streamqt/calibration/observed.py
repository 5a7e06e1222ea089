"""One record as a fit sees it: which samples count, how they are weighed, and how well a curve suits them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamqt.calibration.results import RecordFit
from streamqt.calibration.trials import Trials, Values, blank
from streamqt.checks import real_number, samples, whole_number
from streamqt.errors import InputError
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.goodness.quality import Assessment, assess
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.whitening import Whitener
from streamqt.plan import Plan
from streamqt.sampling import Grid, Record

MIN_SAMPLES = 12
# The signal jumps at model time 0. Samples within this many errors of it, but no more than this many samples
# away, may lie on either side.
_ONSET_ERRORS, _ONSET_SAMPLES = 5.0, 2.5


@dataclass(frozen=True, eq=False)
class Run:
    """One record in volts, NaN where a sample is missing.

    Sample k is taken at model time `time_origin_s + start_time_s + k / sample_rate_hz`, where the time origin
    is the model's. Without `sample_rate_hz` the model's is taken. `name` appears in reports.
    `noise_scale` is the noise of these samples over the `sigma` of the fit: below 1 if they are averages.
    """

    values: Any = field(repr=False)
    sample_rate_hz: float | None = None
    start_time_s: float = 0.0
    name: str = ""
    noise_scale: float = 1.0


def as_run(record: Any, name: str, sample_rate_hz: float, iq: bool = False) -> Run:
    """Check an array, a Run or a daq_adapters Trace, and return a Run with every field filled in."""
    if hasattr(record, "sample_interval_s"):
        rate = 1 / record.sample_interval_s if record.sample_interval_s else None
        record = Run(record.values, rate, record.start_time_s or 0.0)
    elif not isinstance(record, Run):
        record = Run(record)
    name = record.name or name
    if np.ndim(record.values) != 1:
        raise InputError(f"{name} must be one row of samples, got shape {np.shape(record.values)}")
    values = samples(record.values, name, iq)
    if iq and not np.iscomplexobj(record.values):
        raise InputError(f"{name} is real, but the model's samples are complex (iq=True)")
    if (huge := np.abs(values) > 1e30).any():
        raise InputError(
            f"{name}: sample {huge.argmax()} is {values[huge.argmax()]:g}; use NaN to leave it out"
        )
    if record.sample_rate_hz is not None:
        sample_rate_hz = real_number(record.sample_rate_hz, "sample_rate_hz", positive=True)
    scale = real_number(record.noise_scale, "noise_scale", positive=True)
    return Run(values, sample_rate_hz, real_number(record.start_time_s, "start_time_s"), name, scale)


def on_grid(run: Run, layout: Plan, start: int = 0) -> np.ndarray:
    """(N,) a checked run on a plan's samples, NaN where it has none. `start` delays it by whole samples."""
    grid, start = Grid(len(layout), layout.sample_rate_hz), whole_number(start, "start")
    if run.sample_rate_hz == grid.sample_rate_hz and not run.start_time_s:
        if len(layout.parts) > 1 and start + len(run.values) > len(layout):
            raise InputError(
                f"{run.name} has {len(run.values)} samples, but the joined parts have {len(layout)}"
            )
        return Record(run.values, min(start, grid.samples)).on(grid.samples)
    start_s, interval_s = run.start_time_s + start / grid.sample_rate_hz, 1 / (run.sample_rate_hz or 1.0)
    picked = None if interval_s * grid.sample_rate_hz < 0.99 else grid.pick(run.values, start_s, interval_s)
    if picked is None:
        raise InputError(
            f"the samples of {run.name}, at {run.sample_rate_hz:.9g} Hz from {run.start_time_s:g} s, are not "
            "on the experiment's grid: give the model their sample_rate_hz and time_origin_s"
        )
    return picked.on(grid.samples)


def shortage(layout: Plan, volts: np.ndarray, settings: int) -> str | None:
    """Why no fit of this many settings can be made to these samples."""
    used = volts[layout.usable(volts)]
    if len(used) < (least := MIN_SAMPLES + settings):
        return (
            f"has {len(used)} usable samples, and a fit needs at least {least}: check its timing and the clip"
        )
    return f"holds no signal: every sample is {used[0]:g}" if (used == used[0]).all() else None


def onset(layout: Plan, timing_s: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The samples that are surely after model time 0, and how each part's filter may ring with the others."""
    after, ringing = [], []
    for part in layout.parts:
        margin = min(_ONSET_ERRORS * timing_s * part.sample_rate_hz, _ONSET_SAMPLES)
        zero = -part.time_origin_s * part.sample_rate_hz
        after.append(np.arange(len(part)) >= (zero + margin if margin else part.first_sample))
        near = np.arange(math.ceil(zero - margin), math.ceil(zero + margin))
        if part.detector.filter_in != "hardware" or zero < -64:
            near = near[:0]
        lead = -int(near.min(initial=0))
        pulses = (np.arange(-lead, len(part))[:, None] == near).astype(float)
        ringing.append(part.detector.filter(pulses, part.sample_rate_hz)[lead:] if len(near) else pulses)
    return np.concatenate(after), ringing


class Observed:
    """`volts` (N,) against a model's trials. `select` comes before any other use.

    noise: σ where it was given. Otherwise a guess, which only weighs priors and other records.
    """

    def __init__(self, trials: Trials, volts: np.ndarray, sigma: float | None) -> None:
        self.trials, self.volts, self.sigma = trials, volts, sigma
        self._whitener: tuple[Plan, Whitener] | None = None
        self.used, self._ringing = np.zeros(len(volts), bool), list[np.ndarray]()
        known = volts[np.isfinite(volts)]
        self.spread = float(np.std(known)) if len(known) else 0.0
        # Most of a record's spectrum is noise.
        floor = (
            math.sqrt(np.median(np.abs(np.fft.fft(known)) ** 2) / len(known) / math.log(2))
            if len(known)
            else 0
        )
        self.noise = sigma or max(floor / math.sqrt(1 + np.iscomplexobj(volts)), 1e-6 * self.spread, 1e-100)

    def select(self, share: float, settings: Values, errors: Values) -> None:
        """Use the leading share of the usable samples of each part."""
        layout = self.trials.layout(settings)
        after, ringing = onset(layout, self.trials.timing(settings, errors))
        used = layout.usable(self.volts) & after
        if share < 1:
            for place in layout.slices:
                used[place] &= used[place].cumsum() <= max(share * used[place].sum(), MIN_SAMPLES)
        before, self.used, self._ringing = self.pattern, used, ringing
        if self.pattern != before:
            self._whitener = None
        self.stop = int(np.flatnonzero(used).max(initial=0)) + 1

    @property
    def pattern(self) -> bytes:
        """Records with the same pattern are whitened alike."""
        return b"".join(each.tobytes() for each in (self.used, *self._ringing))

    def whitener(self, layout: Plan) -> Whitener:
        """For unit σ. It is made anew only if the detectors or the nuisances depend on the settings."""
        if self._whitener is None or not _same_noise(self._whitener[0], layout):
            ringing = any(shapes.size for shapes in self._ringing)
            plan = blank(layout, self._ringing) if ringing else layout
            self._whitener = layout, Whitener(plan, self.used[: self.stop].astype(float))
        return self._whitener[1]

    def centred(self, layout: Plan) -> np.ndarray:
        """(N,) the samples in use, less the known offset, and zero for the rest."""
        return np.where(self.used, self.volts - layout.offsets, 0)


def _same_noise(first: Plan, second: Plan) -> bool:
    def colour(part: Plan) -> dict[str, Any]:
        return part.detector.to_dict() | {"gain": 1, "offset": 0}

    return first is second or (
        all(colour(a) == colour(b) for a, b in zip(first.parts, second.parts, strict=True))
        and all(map(np.array_equal, first.unknown_shapes, second.unknown_shapes))
    )


def unexplained(linear: LinearEstimate, assessment: Assessment) -> tuple[float, float]:
    """(the rms of the white noise, the least rms beyond it) in one fitted sample, in the evidence's units.

    A σ that was given too small leaves white residuals, which make a misfit but no wrong model. So the white
    part is measured, and its own error, which is large in a short record, is allowed for.
    """
    evidence, dof = linear.evidence, max(linear.dof, 1)
    variance = linear.residual / dof
    if not assessment.misfit:
        return math.sqrt(variance), 0.0
    excess = linear.examination.excess
    if evidence.noise_given and evidence.record is not None:
        own = evidence._replace(noise_given=False).linear().examination
        excess = min(excess, own.excess) if own.keen else excess
    excess = min(excess / dof, variance) if excess > 0 else 0.0
    white = variance - excess
    return math.sqrt(white), math.sqrt(max(excess - 7 * white / math.sqrt(dof), 0.0))


def record_fit(
    name: str,
    layout: Plan,
    volts: np.ndarray,
    curve: np.ndarray,
    signal: np.ndarray,
    linear: LinearEstimate,
    assessment: Assessment,
    sigma: float | None,
) -> RecordFit:
    """A record beside its `curve`, of which `signal` is the state's part. `linear` has the residuals."""
    used = layout.usable(volts)
    seen = layout.filtered(signal)[used]
    size = math.sqrt(np.sum(np.abs(seen) ** 2) / max(len(seen) + layout.paired[used].sum(), 1))
    white, beyond = (rms * (sigma or 1.0) for rms in unexplained(linear, assessment))
    noise, hidden = max(sigma or white, 1e-9 * size, 1e-100), np.where(used, 0.0, math.nan)
    # Behind a filter the evidence counts fewer samples than there are, each with the whole of their power.
    beyond *= math.sqrt(min(linear.evidence.count / max(len(seen), 1), 1.0))
    return RecordFit(
        name=name,
        times_s=np.cumsum(np.concatenate([np.full(len(p), 1 / p.sample_rate_hz) for p in layout.parts]))
        - 1 / layout.sample_rate_hz,
        data=layout.filtered(np.where(used, volts, curve) - layout.offsets) + hidden,
        fit=layout.filtered(curve - layout.offsets) + hidden,
        samples=int(used.sum()),
        sigma=noise,
        sigma_given=sigma is not None,
        reduced_chi2=linear.residual * (sigma or 1.0) ** 2 / max(linear.dof, 1) / noise**2,
        snr=size / noise,
        misfit=beyond / max(size, 1e-100),
        excess=max(assessment.widening**2, 1.0 + 1e-9 * assessment.misfit),
    )


def judged(
    name: str,
    layout: Plan,
    volts: np.ndarray,
    signal: np.ndarray,
    offset: float,
    slopes: np.ndarray,
    sigma: float | None,
    alone: bool = True,
) -> tuple[RecordFit, Assessment]:
    """How well a known state's signal fits. Unless it was fitted `alone`, others share its settings."""
    plan, rest = blank(layout).with_detector_settings(clip=None, gain_spread=0.0), volts - signal - offset
    held, linear = fit_record(plan, rest, sigma), fit_record(plan, rest, sigma, slopes).evidence.linear()
    assessment = assess(linear, values=volts)
    if not alone and (together := assess(shared := held.evidence.linear(), values=volts)).misfit:
        # This record would rather have other settings, so the errors must reach that far.
        variance = 1.0 if sigma else linear.residual / max(linear.dof, 1)
        pull = math.sqrt(max(shared.residual - linear.residual, 0) / (variance + 1e-300) / slopes.shape[1])
        linear, assessment = shared, replace(together, widening=max(assessment.widening, pull))
    fit = record_fit(name, layout, volts, signal + offset + held.curve, signal, linear, assessment, sigma)
    # A few wild samples widen the errors, but do not make the model wrong.
    spiked = float(np.sum(fit.spikes**2)) / fit.samples / (fit.snr * fit.sigma + 1e-100) ** 2
    return replace(fit, misfit=math.sqrt(max(fit.misfit**2 - spiked, 0))), assessment
