"""Locates the public reference data, which is not distributed with the project."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("JAXMIXED_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def shared_path(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"reference file {name} is absent; set JAXMIXED_DATA to the folder that holds it")
    return path
