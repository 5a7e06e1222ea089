"""Programs written against the first release import these names from these places, and must keep working."""

from importlib import import_module

import pytest

NAMES = {
    "streamqt": "Detector Estimator InputError Plan StreamqtError fidelity purity __version__",
    "streamqt.errors": "InputError MissingExtraError SolverError StreamqtError StreamqtWarning",
    "streamqt.plan": "MAX_DIM Evolution Plan check_plan_size",
    "streamqt.detector": "Detector",
    "streamqt.simulation": "noise_sigma simulate_record",
    "streamqt.states": "cat_state coherent_state density_matrix fidelity is_pure load_state named_state "
    "purity random_mixed_state random_pure_state spin_matrices squeezed_cat_state",
    "streamqt.estimation.estimates": "Expectation LinearEstimate PhysicalEstimate",
    "streamqt.estimation.estimator": "Estimator",
    "streamqt.estimation.evidence": "Evidence",
    "streamqt.estimation.inspection": "Inspection Stage inspect_plan",
    "streamqt.cesium": "LightShift RfMicrowave beta_coefficients experiment_from_dict load_experiment "
    "magic_detuning_hz",
    "streamqt.cesium.design": "Design Merit design_waveform phase_table",
    "streamqt.cesium.propagation": "plan_from_master_equation",
    "streamqt.calibration": "Calibration CalibrationError Parameter RecordFit Refit Run "
    "calibrate_light_shift calibrate_rf_microwave refit",
    "streamqt.stream": "Client Producer ServiceError ServiceTimeout Subscriber",
    "streamqt.views": "convergence plot_convergence plot_density_bars plot_density_matrix plot_record "
    "plot_residuals plot_wigner report_figure save_report spin_wigner",
    "streamqt.integrations": "NextShot",
    "streamqt.integrations.bluesky": "Tomography",
    "streamqt.integrations.lyse": "analyse_shot",
    "streamqt.integrations.qcodes": "Tomography",
    "streamqt.cli.main": "main",
    "daq_adapters": "AdapterError AdapterWarning FileFormatError Trace read_traces",
    "daq_adapters.devices": "Chunk Source",
}


@pytest.mark.parametrize("module", NAMES)
def test_released_names_import(module):
    found = import_module(module)
    assert [name for name in NAMES[module].split() if not hasattr(found, name)] == []
