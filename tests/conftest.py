import os
import shutil
import tempfile

import jax


def pytest_configure(config):
    os.environ["JAXMIXED_NO_CACHE"] = "1"  # never touch the user's own cache
    if not hasattr(config, "workerinput"):
        # Compiling takes most of the time, so the workers of one run share their kernels.
        os.environ["JAXMIXED_TEST_KERNELS"] = folder = tempfile.mkdtemp(prefix="jaxmixed-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXMIXED_TEST_KERNELS"])
