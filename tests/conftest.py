import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder of real and reference data, which is not part of the project."""
    folder = Path(os.environ.get("SPS_SHARED", ROOT.parent / "shared"))
    if not (folder / "real").is_dir():
        pytest.skip("no reference data: set SPS_SHARED to their folder")
    return folder
