import os
import shutil
import sys
import tempfile
from collections import defaultdict

import jax
import pytest
from presentation_cases import run  # noqa: F401


def pytest_configure(config):
    os.environ["JAXMIXED_NO_CACHE"] = "1"  # never touch the user's own cache
    os.environ["MPLBACKEND"] = "agg"
    if not hasattr(config, "workerinput"):
        # Compiling takes most of the time, so the workers of one run share their kernels.
        os.environ["JAXMIXED_TEST_KERNELS"] = folder = tempfile.mkdtemp(prefix="jaxmixed-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXMIXED_TEST_KERNELS"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time, and tests of the files do not look at the pictures."""
    monkeypatch.setattr("jaxmixed.reporting.report.figures.draw_pictures", lambda findings: defaultdict(list))
