import os
from pathlib import Path

import pytest

# Test processes run side by side, and BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def rf_plan():
    from streamqt.cesium import RfMicrowave

    return RfMicrowave(seed=1).plan()


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the third-party data files in ../shared are not part of the project")
    return folder
