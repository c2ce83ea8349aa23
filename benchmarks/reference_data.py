"""The five public data sets that the benchmarks share. docs/performance.md says where each comes from."""

import os
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("JAXMIXED_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
NAMES = ("cd4", "bone", "pbcseq", "chickweight", "growth")


def reference_table(name):
    """With the columns subject, time and value."""
    path = FOLDER / f"{name}.csv"
    if not path.exists():
        raise SystemExit(f"{path.name} is absent. Set JAXMIXED_DATA to the folder of reference data.")
    return pd.read_csv(path).iloc[:, :3].set_axis(["subject", "time", "value"], axis=1)
