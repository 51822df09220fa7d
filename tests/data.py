"""The real data sets, which are kept beside the checkout and not in it."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def data_file(name):
    """Return the path of a real data file, or skip the test where it is absent."""
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"the real data file {name} is not in ../shared/data")
    return path
