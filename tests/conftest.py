import pandas as pd
import pytest
from shared_data import shared_path


@pytest.fixture(scope="session")
def cd4():
    return pd.read_csv(shared_path("cd4.csv"))
