from contextlib import closing

import numpy as np
import pytest
from bluesky import RunEngine, plan_stubs, plans, protocols
from bluesky.utils import FailedStatus
from event_model import DocumentNames, schema_validators

from streamqt.errors import InputError
from streamqt.integrations.bluesky import Tomography
from tests.integrations.lab import ANGLES, PLAN, overlap, running_lab, state


@pytest.fixture(scope="module")
def lab():
    with running_lab() as running:
        yield running


def test_a_scan_in_a_run_engine(lab):
    angles, documents = iter(ANGLES), []

    def tip_and_read(detectors):
        lab.angle = next(angles)
        yield from plan_stubs.trigger_and_read(detectors)

    with closing(Tomography("tomo", lab.service.control, fire=lab.fire)) as tomo:
        assert isinstance(tomo, protocols.Readable) and isinstance(tomo, protocols.Triggerable)
        RunEngine(context_managers=[])(
            plans.count([tomo], 3, per_shot=tip_and_read), lambda *document: documents.append(document)
        )
    for name, document in documents:
        if name != "event":
            schema_validators[DocumentNames[name]].validate(document)
    descriptor = dict(documents)["descriptor"]
    assert descriptor["data_keys"]["tomo_rho_real"]["shape"] == [3, 3]
    assert descriptor["configuration"]["tomo"]["data"]["tomo_plan"] == PLAN.fingerprint
    events = [document["data"] for name, document in documents if name == "event"]
    for angle, data in zip(ANGLES, events, strict=True):
        assert data["tomo_fidelity"] == pytest.approx(overlap(angle), abs=0.01)
        assert data["tomo_mean_Fz"] == pytest.approx(np.cos(angle), abs=5 * data["tomo_stderr_Fz"])
        assert not data["tomo_flagged"]
        np.testing.assert_allclose(
            data["tomo_rho_real"] + 1j * data["tomo_rho_imag"], state(angle), atol=0.01
        )


def test_no_shot_fails_the_run_and_leaves_nothing_to_read(lab):
    lab.service.client.wait(lab.fire(), lab.producer.source)
    with closing(Tomography("tomo", lab.service.control, timeout_s=0.1)) as tomo:
        with pytest.raises(FailedStatus) as failure:
            RunEngine(context_managers=[])(plans.count([tomo]))
        assert "no new shot" in str(failure.value.__cause__)
        with pytest.raises(InputError, match="holds no shot"):
            tomo.read()
