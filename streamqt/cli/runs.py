"""The records that `calibrate` and `diagnose` fit: `--known STATE RECORD`, and files as Runs."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from streamqt.cli.console import tell
from streamqt.cli.record_options import logging_warnings
from streamqt.errors import naming

if TYPE_CHECKING:
    import numpy as np

    from streamqt.calibration import Run
    from streamqt.records.aligner import Aligner


def add_known_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--known",
        nargs=2,
        action="append",
        default=[],
        metavar=("STATE", "RECORD"),
        help="a named state or a file, and its record or a folder or pattern of them; repeat for more",
    )


def runs_in(path: Path, aligner: Aligner) -> list[Run]:
    """Each chosen shot of a file, timed as `reconstruct` times it."""
    from streamqt.calibration import Run

    runs, grid = [], aligner.grid
    with logging_warnings(path):
        shots = aligner.read(path)
    for shot in shots:
        trace = shot[0]
        name = f"{path.name} {trace.channel} segment {trace.segment}" if len(shots) > 1 else path.name
        with naming(path):
            placed, moved = aligner.align(shot)
        for note in placed.notes:
            tell("note", f"{name}: {note}")
        if moved is None:
            runs.append(Run(placed.on(grid.samples), None, 0.0, name, placed.noise_scale))
        else:
            start_s = moved.time_origin_s - grid.time_origin_s + placed.start / moved.sample_rate_hz
            runs.append(Run(placed.values, moved.sample_rate_hz, start_s, name, placed.noise_scale))
    return runs


def given_runs(
    known: Sequence[Sequence[str]], unknown: Sequence[str], aligner: Aligner
) -> tuple[list[tuple[np.ndarray, Run]], list[Run]]:
    """((state, run) for each shot under `--known`, the runs of unknown states), from files or folders.

    A folder yields no file that is named as a state, nor as unknown one whose state is given.
    """
    from streamqt.records.paths import record_paths
    from streamqt.states import load_state

    states = [load_state(source, aligner.dim, aligner.labels) for source, _ in known]
    taken: list[str | Path] = [source for source, _ in known]
    groups = [record_paths([name], skip=taken) for _, name in known]
    taken += [path for paths in groups for path in paths]
    pairs = [
        (state, run)
        for state, paths in zip(states, groups, strict=True)
        for path in paths
        for run in runs_in(path, aligner)
    ]
    return pairs, [run for path in record_paths(unknown, skip=taken) for run in runs_in(path, aligner)]
