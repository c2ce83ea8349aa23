import matplotlib
import pytest
from presentation_cases import run  # noqa: F401

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time, and tests of the files do not look at the pictures."""
    from collections import defaultdict

    monkeypatch.setattr("jaxmixed.report.figures.draw_pictures", lambda findings: defaultdict(list))
