"""Traces on a plan's grid. Each trace holds a known function of time, so a slip shows in the values."""

import numpy as np
import pytest

from daq_adapters import Trace
from streamqt.errors import InputError, StreamqtWarning
from streamqt.records.alignment import place
from streamqt.records.options import RecordOptions
from streamqt.records.traces import choose_traces
from streamqt.records.trigger import edge_position
from streamqt.sampling import Grid

GRID = Grid(400, 1e6, 0.0)


def wave(times_s):
    return np.sin(2 * np.pi * 4e4 * times_s + 0.3)


def trace(start_s, interval_s, samples):
    return Trace(wave(start_s + interval_s * np.arange(samples)), interval_s, start_s)


def test_any_clock_is_placed_at_its_true_times_or_refused():
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(300):
        interval_s = rng.choice([1e-6, 2.5e-7, 2e-6, 8e-7, 1.0001e-6, 1.5e-6])
        start_s = interval_s * (rng.integers(-50, 50) + rng.choice([0, rng.random()]))
        try:
            placed = place(trace(start_s, interval_s, 500), GRID, None, resample=rng.random() < 0.5).record
        except InputError:
            outcomes.add("refused")
            continue
        outcomes.add("interpolated" if "interpolated" in " ".join(placed.notes) else "exact")
        known = np.flatnonzero(np.isfinite(placed.values))
        np.testing.assert_allclose(placed.values[known], wave(1e-6 * (placed.start + known)), atol=2e-3)
    assert outcomes == {"exact", "interpolated", "refused"}


def test_interpolation_keeps_the_strength_of_white_noise():
    noise = np.random.default_rng(0).normal(size=20_000)
    placed = place(Trace(noise, 1e-6, -10.5e-6), Grid(19_000, 1e6, 0.0), None, resample=True).record
    assert placed.values.std() == pytest.approx(1, abs=0.02)
    assert abs(np.corrcoef(placed.values[1:], placed.values[:-1])[0, 1]) < 0.025


def test_a_gap_costs_interpolation_only_its_neighbours():
    broken = trace(-20.5e-6, 1e-6, 500)
    broken.values[220] = np.nan
    values = place(broken, GRID, resample=True).record.on(GRID.samples)
    assert np.isnan(values).sum() == 16
    assert np.nanmax(np.abs(values - wave(GRID.times_s))) < 2e-3


def test_an_edge_is_interpolated_on_its_slope_and_else_put_after_the_jump():
    ramp = np.clip((np.arange(40) - 17.3) / 4 + 0.5, 0, 1)
    assert edge_position(ramp, None, "rising") == pytest.approx(17.3)
    assert edge_position(1 - ramp, 0.25, "falling") == pytest.approx(18.3)
    assert edge_position(np.rint(ramp), None, "rising") == 18
    with pytest.raises(InputError, match="noise"):
        edge_position(np.random.default_rng(0).normal(size=40), None, "rising")


@pytest.mark.filterwarnings("error")
def test_a_calibrated_origin_next_to_zero_leaves_no_doubt_about_the_clock():
    assert choose_traces([trace(0.0, 1e-6, 400)], RecordOptions(), Grid(400, 1e6, 5e-10))[0].start_time_s == 0


def test_a_lead_in_is_never_counted_twice():
    grid = Grid(400, 1e6, -50e-6)
    with pytest.warns(StreamqtWarning, match="model time"):
        assert choose_traces([trace(-50e-6, 1e-6, 400)], RecordOptions(), grid)[0].start_time_s == 0
    early = [trace(-60e-6, 1e-6, 400)]
    with pytest.raises(InputError, match="counted twice"):
        choose_traces(early, RecordOptions(), grid)
    assert choose_traces(early, RecordOptions(trigger=0.0), grid)[0].start_time_s == -60e-6
    assert choose_traces(early, RecordOptions(trigger="start"), grid)[0].start_time_s == 0
