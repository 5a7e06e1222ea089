import numpy as np
import pytest
from qcodes.dataset import LinSweep, dond, initialised_database_at, load_or_create_experiment
from qcodes.parameters import Parameter

from streamqt.errors import InputError, StreamqtWarning
from streamqt.integrations.qcodes import Tomography
from streamqt.integrations.results import NextShot
from streamqt.stream import ServiceTimeout
from tests.integrations.lab import ANGLES, PLAN, overlap, running_lab, state


@pytest.fixture(scope="module")
def lab():
    with running_lab() as running:
        yield running


@pytest.fixture
def instrument(lab):
    def make(**options):
        return Tomography("tomo", lab.service.control, **{"fire": lab.fire} | options)

    yield make
    Tomography.close_all()


def test_a_sweep_lands_in_the_database(lab, instrument, tmp_path):
    tomo = instrument()
    angle = Parameter("angle", set_cmd=lambda value: setattr(lab, "angle", value))
    with initialised_database_at(tmp_path / "lab.db"):
        load_or_create_experiment("tip", "spin")
        dataset, _, _ = dond(LinSweep(angle, 0, 2, 3), tomo.fidelity, tomo.result, tomo.rho, do_plot=False)
        data = {
            name.removeprefix("tomo_"): group[name] for name, group in dataset.get_parameter_data().items()
        }
    np.testing.assert_allclose(data["fidelity"], overlap(ANGLES), atol=0.01)
    np.testing.assert_allclose(data["result_fidelity"], overlap(ANGLES), atol=0.01)
    np.testing.assert_allclose(data["result_mean_Fz"], np.cos(ANGLES), atol=0.01)
    np.testing.assert_allclose(data["rho"], [state(angle) for angle in ANGLES], atol=0.01)


def test_settings_and_a_snapshot_that_fires_nothing(lab, instrument):
    tomo = instrument(fire=pytest.fail)
    tomo.threshold(0.9)
    assert lab.service.client.status()["threshold"] == 0.9
    snapshot = tomo.snapshot(update=True)["parameters"]
    assert [snapshot[name]["value"] for name in ("target", "mode", "threshold")] == ["basis:0", "single", 0.9]
    assert tomo.IDN()["vendor"] == "streamqt"
    tomo.threshold(None)
    tomo.target(None)
    with pytest.raises(InputError, match="needs a target"):
        tomo.fidelity()
    tomo.target("basis:0")


def test_an_old_shot_is_never_a_new_reading(lab, instrument):
    lab.service.client.wait(lab.fire(), lab.producer.source)
    with pytest.raises(ServiceTimeout, match="no new shot"):
        instrument(fire=None, timeout_s=0.1).fidelity()


def test_nor_is_a_shot_that_was_under_way(lab):
    service, values = lab.service, PLAN.signal(state(0))
    producer = service.producer()
    producer.send(values[:100])
    service.status(lambda status: status["open_shots"] == 1)
    shot = NextShot(service.client)
    producer.send(values[100:], start=100)
    service.client.wait(0, producer.source)
    with pytest.raises(ServiceTimeout):
        shot.wait(0)
    number = lab.fire()
    assert shot.wait(60)["shot"] == number


def test_nor_an_abandoned_shot_that_is_closed_late(lab):
    service = lab.service
    producer = service.producer()
    producer.send(PLAN.signal(state(0))[:100])
    service.status(lambda status: status["open_shots"] == 1)
    shot = NextShot(service.client)
    producer.send_shot(PLAN.signal(state(1)), shot=1)
    assert service.client.wait(0, producer.source)["ended"] == "timeout"
    with pytest.raises(ServiceTimeout):
        shot.wait(0)


def test_a_misfit_warns_and_is_flagged(lab, instrument):
    with pytest.warns(StreamqtWarning, match="misfit"):
        assert instrument(fire=lambda: lab.fire(sigma=0.1)).measure()["flagged"]
