"""Whether the model explains one set of samples: the tests, and how large a failure is.

Chi-squared sees only the total of the residuals, and nothing at all when σ is estimated from them. So each
way in which real records go wrong has a test of its own, which is far keener for it:

    correlation   neighbouring residuals are alike: coloured noise, or a wrong model of a smooth signal
    band          the residuals are stronger at the signal's frequencies than elsewhere
    line          one frequency stands out: hum, or an offset
    wild          one sample stands out: a glitch, or an instrument's over-range code
    gain          the part of the signal that no state can change has the wrong size

`quality.assess` turns what they find into warnings.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate
    from streamqt.estimation.evidence import Evidence
    from streamqt.estimation.gram import Gram

# The level at which a finished shot is flagged.
MISFIT_P_VALUE = 4e-3
# The main test has that level to itself. The p-values of the others are multiplied by this, so that all of
# them together add about 0.1 % to the chance of a false alarm.
SIDE_TEST = 16
# With fewer samples to spare than this, residuals cannot be told from noise of unknown size.
LEAST_DOF = 30
_PROBES = 32
_EXACT_OPERATIONS = 1e9
_BANDS = 32
# Noise this much stronger at the signal's frequencies than on the whole makes the errors 10 % too small.
_HARMFUL_COLOUR = 1.2


class Whitened(NamedTuple):
    """One shot as a linear model with independent noise: values ≈ rows[:, :-1] @ r + shapes @ amplitudes.

    rows: (n or more, d²) coordinates of the operators; those past the end of `values` are ignored.
    values: (n,) M − Tr(O)/d, finite everywhere.
    weights: (n,) as in the evidence, so that J = Σ w o oᵀ before the shapes are taken out; 0 where missing.
    shapes: (n, k) columns U such that U Uᵀ takes the signals of unknown amplitude out of weighted values:
        orthonormal, or shortened by their priors.
    stride: 2 where the rows are the two quadratures of each sample in turn.
    evidence: that of these very rows, where the estimate's own differs by a filter or a fitted gain.
    indexed: False where the rows are not the record's samples, as for a filter's passband.
    """

    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    shapes: np.ndarray | None = None
    stride: int = 1
    evidence: Evidence | None = None
    indexed: bool = True


class Finding(NamedTuple):
    """The outcome of one test. `widening` is the factor on the errors that would match a failure."""

    p: float
    detail: str
    cause: str
    widening: float = 1.0


class Examination(NamedTuple):
    """All the tests of one set of samples.

    finding: the main test's, unless another fails worse; its p is NaN if there could be no test.
    size: the rms that neither the model nor white noise explains, as a share of the signal's.
    excess: the same as a sum of squares, in the units of the evidence.
    keen: whether a wrong model would have shown.
    exact: the residuals are no more than rounding, as for a noiseless simulation.
    """

    finding: Finding
    size: float
    excess: float
    keen: bool
    exact: bool


class _Footprint(NamedTuple):
    """What the fit takes out of white noise: Tr(H L) for its projector H and lag L, and H by frequency.

    `spared` is I − H by frequency. Unlike a difference, it stays accurate where H takes nearly all.
    """

    lag: float
    spared: np.ndarray
    spectrum: np.ndarray
    smooth: np.ndarray
    rank: float


_FOOTPRINTS: WeakKeyDictionary[Gram, _Footprint] = WeakKeyDictionary()


@lru_cache(maxsize=4)
def _probes(length: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (length, _PROBES))


def _power(columns: np.ndarray, stride: int) -> np.ndarray:
    """Σ over columns of the power at each frequency, scaled so that the frequencies sum to Σ columns²."""
    if stride == 2:
        columns = columns[::2] + 1j * columns[1::2]
        return np.square(np.abs(np.fft.fftshift(np.fft.fft(columns, axis=0), 0))).sum(1) / len(columns)
    return np.square(np.abs(np.fft.rfft(columns, axis=0))).sum(1) * _bin_dof(len(columns), 1) / len(columns)


def _bin_dof(length: int, stride: int) -> np.ndarray:
    """A cosine and a sine at each frequency, but for zero and the Nyquist frequency of a real record."""
    if stride == 2:
        return np.full(length // 2, 2.0)
    dof = np.full(length // 2 + 1, 2.0)
    dof[0], dof[-1] = 1, 1 + length % 2
    return dof


class _Residuals:
    """The weighted residuals of a shot, zero where a sample is missing, with the tests that read them."""

    def __init__(self, linear: LinearEstimate, record: Whitened) -> None:
        self._linear, self._stride = linear, record.stride
        self._scale = np.sqrt(record.weights)
        self._rows = record.rows[: len(record.values)]
        self._used = int(np.count_nonzero(record.weights))
        self._shapes = np.zeros((len(record.values), 0)) if record.shapes is None else record.shapes
        self.indexed = record.indexed
        traceless = np.append(linear.coordinates[:-1], 0.0)
        self.values = self._without_shapes(self._scale * (record.values - self._rows @ traceless))
        self.total = float(self.values @ self.values)
        self.variance = self.total / linear.dof
        gram = linear.evidence.gram
        if (footprint := _FOOTPRINTS.get(gram)) is None:
            footprint = _FOOTPRINTS[gram] = self._footprint()
        self.fit = footprint
        self._power = _power(self.values[:, None], self._stride)
        self._bins = _bin_dof(len(self.values), self._stride)
        # The degrees of freedom that gaps and the fit leave to the residuals at each frequency.
        self._left = np.maximum(self._bins * self._used / len(self.values) - footprint.spectrum, 0)

    def _without_shapes(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._shapes @ (self._shapes.T @ columns) if self._shapes.size else columns

    def _split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(what the state's fit takes of weighted columns, what it and the shapes leave)."""
        evidence, scale = self._linear.evidence, self._scale[:, None]
        root, free = evidence.gram.factors.root, self._without_shapes(columns * (scale > 0))
        along = root.T @ (root @ (self._rows.T @ (scale * free))) / evidence.weight
        fitted = self._without_shapes(scale * (self._rows @ along))
        return fitted, free - fitted

    def _footprint(self) -> _Footprint:
        evidence, scale, stride = self._linear.evidence, self._scale[:, None], self._stride
        root = evidence.gram.factors.root / math.sqrt(evidence.weight)
        affordable = not evidence.noise_given and self._rows.size * len(root) < _EXACT_OPERATIONS
        if len(root) <= _PROBES or affordable:
            fitted, spared = self._without_shapes(scale * (self._rows @ root.T)), None
        else:
            # H z for a few fixed random z has the same spectrum as H, at a fraction of the cost.
            fitted, rest = self._split(_probes(len(scale)))
            fitted *= math.sqrt(len(root)) / np.linalg.norm(fitted)
            spared = _power(rest, stride) / _PROBES
        fitted = np.hstack([fitted, self._shapes])
        spectrum = _power(fitted, stride)
        if spared is None:
            spared = _bin_dof(len(scale), stride) * self._used / len(scale) - spectrum
        kernel = np.ones(2 * (len(spectrum) // (2 * _BANDS)) + 1)
        smooth = np.convolve(spectrum, kernel, "same") / np.convolve(np.ones(len(spectrum)), kernel, "same")
        lag = float(np.vdot(fitted[stride:], fitted[:-stride]))
        return _Footprint(lag, np.maximum(spared, 1e-3), spectrum, smooth, spectrum.sum())

    def near_signal(self) -> float:
        """The residual variance at the frequencies that the fit uses, which is what the errors depend on."""
        left = float(self.fit.smooth @ self._left)
        return float(self.fit.smooth @ self._power) / left if left > 0 else self.variance

    def white_floor(self) -> float:
        """The variance of the white part of the residuals, from the median over frequency."""
        free = self._left > 0.5 * self._left.max()
        return min(float(np.median(self._power[free] / self._left[free])) / math.log(2), self.variance)

    def correlation(self, faint: float) -> tuple[float, float]:
        """(the lag-one correlation beyond what the fit causes, the same in standard errors)."""
        dof, stride = self._linear.dof, self._stride
        product = float(self.values[stride:] @ self.values[:-stride])
        excess = (product - min(faint, max(product, 0))) / self.total + self.fit.lag / dof
        # Its variance is at most about N/(2 dof²) + 1/(2 dof), which is 1/N with nothing fitted.
        return excess, excess / math.sqrt((self._used / dof + 1) / (2 * dof))

    def band(self, faint: float) -> tuple[float, float] | None:
        """(p, the ratio of power inside the signal's band to outside); None if the signal has no band."""
        inside = self.fit.smooth > self.fit.smooth.mean()
        if inside.all() or not inside.any():
            return None
        dof_in, dof_out = float(self._left[inside].sum()), float(self._left[~inside].sum())
        contrast = self.fit.spectrum[inside].mean() > 4 * self.fit.spectrum[~inside].mean()
        power_out = float(self._power[~inside].sum())
        if not contrast or min(dof_in, dof_out) < LEAST_DOF / 2 or power_out <= 0:
            return None
        ratio = max(float(self._power[inside].sum()) - faint, 0) / dof_in / (power_out / dof_out)
        return float(fdtrc(dof_in, dof_out, ratio)), ratio

    def outlier(self, powers: np.ndarray, dof: np.ndarray | float, faint: float) -> tuple[float, int, float]:
        """(p, place, height in σ) of the least likely of many sums of squares, each against all the rest."""
        at = int(np.argmax(powers))
        own = float(np.broadcast_to(dof, powers.shape)[at])
        power, rest = max(float(powers[at]) - faint, 0), self._linear.dof - own
        variance = max(self.total - power, 1e-16 * self.total) / rest
        variance = max(variance, 1.0) if self._linear.evidence.noise_given else variance
        p = float(fdtrc(own, rest, power / own / variance)) * np.count_nonzero(powers)
        return p, at, math.sqrt(power / variance)

    def _cycles(self, at: int) -> float:
        samples = len(self.values) // self._stride
        return (at - samples // 2 if self._stride == 2 else at) / samples

    def hidden_line(self, faint: float) -> tuple[float, float, float]:
        """(p, cycles per sample, widening) of a line that the fit mostly takes for signal.

        Little of such a line is left, but as little of the noise is. A likely frequency is found from the
        spectrum, and then tested exactly, as two more terms of the fit.
        """
        ratios = self._power / self.fit.spared * (self.fit.spared < 0.7 * self._bins)
        at = int(np.argmax(ratios))
        if ratios[at] < 8 * self.variance:
            return 1.0, 0.0, 1.0
        wave = np.exp(2j * np.pi * self._cycles(at) * np.arange(len(self.values) // self._stride))
        waves = np.array([wave, 1j * wave])
        taken, left = self._split((waves.view(float) if self._stride == 2 else waves.real).T)
        amplitudes = np.linalg.lstsq(left, self.values, rcond=1e-6)[0]
        power, rest = max(float(np.square(left @ amplitudes).sum()) - faint, 0), self._linear.dof - 2
        variance = max(self.total - power, 1e-16 * self.total) / rest
        variance = max(variance, 1.0) if self._linear.evidence.noise_given else variance
        # What went into the state is shared among the directions that it has near that frequency.
        shift = float(np.square(taken @ amplitudes).sum()) / variance / self.fit.rank
        return (
            float(fdtrc(2, rest, power / 2 / variance)) * len(ratios),
            self._cycles(at),
            math.sqrt(1 + shift),
        )

    def line(self, faint: float) -> tuple[float, float, float]:
        """(p, cycles per sample, widening) of the strongest line."""
        filled = self._used / len(self.values)
        p, at, _ = self.outlier(self._power / filled, self._bins, faint)
        # A line must also stand out from the frequencies beside it, or it is just part of coloured noise.
        beside = np.r_[max(at - 128, 0) : max(at - 2, 0), at + 3 : min(at + 129, len(self._power))]
        if (left := float(self._left[beside].sum())) >= LEAST_DOF and self._power[beside].any():
            ratio = self._power[at] / filled / self._bins[at] / (self._power[beside].sum() / left)
            p = max(p, float(fdtrc(self._bins[at], left, ratio)) * len(self._power))
        return min((p, self._cycles(at), 1.0), self.hidden_line(faint))

    def wild(self, faint: float) -> tuple[float, int, float]:
        p, at, height = self.outlier(self.values**2, 1.0, faint)
        return p, at // self._stride, height


def faint_signal(linear: LinearEstimate) -> float:
    """The most that directions too faint to count as measured can leave in the residual sum of squares."""
    evidence = linear.evidence
    return (evidence.gram.factors.cutoff + evidence.gram.inherited) * evidence.weight


def noise_variance(linear: LinearEstimate) -> float:
    """The variance of a weighted sample: 1 where σ was given, and NaN until it can be estimated."""
    return 1.0 if linear.evidence.noise_given else (linear.sigma or math.nan) ** 2


def two_sided(z: float, dof: float) -> float:
    return 2 * float(ndtr(-abs(z)) if dof == math.inf else stdtr(dof, -abs(z)))


def chi_squared(linear: LinearEstimate) -> Finding:
    """The test of the total, which needs a given σ."""
    if not linear.evidence.noise_given or linear.dof < 1:
        return Finding(math.nan, "", "")
    # The faint directions make chi-squared non-central. This is Patnaik's match to its mean and variance.
    dof, faint = linear.dof, faint_signal(linear)
    scale = (dof + 2 * faint) / (dof + faint)
    p = float(chdtrc((dof + faint) / scale, max(linear.chi2 - linear.rounding, 0) / scale))
    ratio = linear.chi2 / dof
    detail = f"the residuals are not noise: chi2/dof is {ratio:.3g}"
    return Finding(p, detail, "check sigma, the trigger time and the calibration", math.sqrt(ratio))


def gain(linear: LinearEstimate) -> Finding:
    """Free the trace of ρ, and see whether it comes out as 1.

    Fewer atoms look like a more mixed state, except in the part of Tr(O_i) that no traceless direction can
    imitate. Its information is the Schur complement of the trace in J.
    """
    evidence, variance = linear.evidence, noise_variance(linear)
    row = evidence.gram.matrix[-1]
    own = float(row[-1] - np.square(evidence.gram.factors.root @ row).sum())
    if not (own > 1e-9 * row[-1] and own > 1e-20 * evidence.gram.size and variance > 0):
        return Finding(math.nan, "", "")
    own *= evidence.weight
    score = float(evidence.b[-1] - evidence.weight * (row[:-1] @ linear.coordinates[:-1]))
    seen = max(abs(score) / math.sqrt(own) - math.sqrt(faint_signal(linear) + linear.rounding), 0)
    dof = math.inf
    if not evidence.noise_given:
        # The estimate of σ must not include the very thing that is tested.
        if (dof := linear.dof - 1) < 1:
            return Finding(math.nan, "", "")
        variance = max(variance * linear.dof - seen**2, 1e-12 * variance) / dof
    error, stderr = math.sqrt(linear.dim) * score / own, math.sqrt(linear.dim * variance / own)
    # A wrong gain moves the estimate along itself, so the errors must cover that direction.
    state = linear.coordinates[:-1]
    spread = float(np.square(evidence.gram.factors.root[:, :-1] @ state).sum()) / evidence.weight
    widening = abs(error) * float(state @ state) / math.sqrt(spread * noise_variance(linear)) if spread else 1
    return Finding(
        two_sided(seen / math.sqrt(variance), dof),
        f"the signal is {1 + error:.3f} +/- {stderr:.3f} times the size that the model gives",
        "check the atom number, the detector's gain and its offset; if the gain varies, set gain_spread",
        widening,
    )


def _pattern_tests(linear: LinearEstimate, residuals: _Residuals) -> tuple[Finding, list[Finding], bool]:
    """(the Durbin–Watson test, the other tests of the residuals' pattern, whether they would see a fault)."""
    faint = faint_signal(linear)
    correlation, z = residuals.correlation(faint)
    detail = f"the residuals are not noise, or it is not white: neighbours correlate by {correlation:.2f}"
    cause = "check the trigger time and the calibration, and measure the noise with `streamqt noise`"
    serial = Finding(float(ndtr(-z)), detail, cause)
    # A wrong model does not make neighbours differ, but resampling does. That matters only to a fast signal.
    harmful = residuals.near_signal() > _HARMFUL_COLOUR * noise_variance(linear)
    others = [Finding(4 * float(ndtr(z)), detail, cause)] if harmful else []
    if band := residuals.band(faint):
        detail = f"the residuals are not noise: they have {band[1]:.3g} times the power in the signal's band"
        others.append(Finding(band[0], detail, cause))
    p, frequency, widening = residuals.line(faint)
    detail = "the residuals are not noise: they hold a line"
    detail += f" at {frequency:.4g} cycles a sample" if residuals.indexed else ""
    others.append(
        Finding(p, detail, "check the calibration, or set baseline_order or interference_hz", widening)
    )
    # A wrong model leaves residuals that look like its operators. If those look like white noise, so do they.
    keen = band is not None or residuals.fit.lag > 0.3 * residuals.fit.rank
    return serial, others, keen


def examine(linear: LinearEstimate) -> Examination:
    """Run every test that the evidence allows."""
    evidence, given = linear.evidence, linear.evidence.noise_given
    main, others, wild = chi_squared(linear), [], None
    total = linear.chi2 * noise_variance(linear)
    held = evidence.varying.held if evidence.varying else evidence
    exact = linear.dof >= 1 and not total > max(1e-12 * held.square_sum, faint_signal(linear))
    keen = given and linear.dof >= 1
    excess = max(total - linear.dof - faint_signal(linear), 0.0) if keen else math.nan
    widening = main.widening
    record = evidence.record() if evidence.record and linear.dof >= LEAST_DOF and not exact else None
    tested = record.evidence.linear() if record and record.evidence else linear
    if record and tested.dof >= LEAST_DOF:
        residuals = _Residuals(tested, record)
        near = residuals.near_signal() / noise_variance(linear)
        # Residuals that stay well below a given σ do no harm, whatever their pattern.
        if residuals.total > 0 and not (given and max(near, residuals.variance) < 0.8):
            serial, others, sees = _pattern_tests(tested, residuals)
            main, others = (main, [serial, *others]) if given else (serial, others)
            p, at, height = residuals.wild(faint_signal(tested))
            detail = f"{f'sample {at}' if record.indexed else 'a burst'} lies {height:.3g} sigma from the fit"
            wild = Finding(p * SIDE_TEST, detail, "look for a glitch, or set the detector's clip")
            keen, widening = keen or sees, max(widening, math.sqrt(near))
            if not given:
                excess = max(residuals.total - tested.dof * residuals.white_floor(), 0.0)
                if wild.p < MISFIT_P_VALUE:
                    excess = max(excess, float(np.square(residuals.values).max()))
    if not exact:
        others.append(gain(linear))
    weighted = [other._replace(p=other.p * SIDE_TEST) for other in others] + ([wild] if wild else [])
    failed = [finding for finding in weighted if finding.p < MISFIT_P_VALUE]
    if failed:
        worst = min([main, *failed] if main.p < MISFIT_P_VALUE else failed, key=lambda finding: finding.p)
        # Everything fails at once on a glitch, and then the glitch is what to say.
        glitch = wild in failed and float(np.square(residuals.values).max()) > 0.5 * excess
        main = wild._replace(p=worst.p) if wild and glitch else worst
    signal = held.weight * float(linear.coordinates @ held.gram.matrix @ linear.coordinates)
    size = 0.0 if exact else math.sqrt(excess / signal) if signal > 0 else math.nan
    return Examination(main._replace(widening=max(widening, main.widening, 1.0)), size, excess, keen, exact)
