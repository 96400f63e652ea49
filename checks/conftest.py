"""Checks that need more than the package: reference data, LaTeX, libRoadRunner or a notebook kernel."""

import os
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("SHARED", Path(__file__).parents[2] / "shared")).resolve()
    if not folder.is_dir():
        pytest.skip(f"the reference data are not at {folder}; set SHARED")
    return folder


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"
