"""Locates the public reference data, which is not distributed with the project."""

import os
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(os.environ.get("JAXMIXED_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


def shared_path(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"reference file {name} is absent; set JAXMIXED_DATA to the folder that holds it")
    return path


def reference_table(name):
    """One of the five reference files, with the columns subject, time and value."""
    return pd.read_csv(shared_path(f"{name}.csv")).iloc[:, :3].set_axis(["subject", "time", "value"], axis=1)
