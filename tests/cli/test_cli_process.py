"""The compilation cache, and what only a real process can show."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from presentation_cases import study

import jaxmixed as jm
from jaxmixed.cli.cache import compilation_cache
from jaxmixed.cli.console import plain_warnings
from jaxmixed.runtime.caching import cache_folder

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and signals")
COMMAND = [sys.executable, "-X", "importtime", "-m", "jaxmixed"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXMIXED_NO_CACHE", raising=False)
    monkeypatch.setenv("JAXMIXED_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def imported(stderr):
    return {line.rpartition("|")[2].strip() for line in stderr.splitlines() if line.startswith("import time")}


@pytest.mark.parametrize("flag, shown", [("--help", "predict"), ("--version", jm.__version__)])
def test_help_loads_no_heavy_library(flag, shown):
    done = subprocess.run([*COMMAND, flag], capture_output=True, text=True, check=True)
    assert shown in done.stdout and "jaxmixed.cli" in imported(done.stderr)
    assert not imported(done.stderr) & {"jax", "pandas", "numpy"}


@posix
def test_select_loads_little_caches_its_kernel_and_leaves_a_closed_pipe_quietly(tmp_path, cache):
    study().to_csv(tmp_path / "study.csv", index=False)
    reader, writer = os.pipe()
    os.close(reader)
    words = ["select", tmp_path / "study.csv", "--mean-basis", "4", "--random-basis", "4"]
    done = subprocess.run([*COMMAND, *words], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 141
    assert [line for line in done.stderr.splitlines() if not line.startswith("import time")] == []
    assert "jax" in imported(done.stderr)
    assert not imported(done.stderr) & {"matplotlib", "optax", "formulaic", "scipy.stats", "jinja2"}
    assert not imported(done.stderr) & {"jaxmixed.inference.testing", "jaxmixed.storage"}
    assert list(cache.glob("*-cache"))


@posix
def test_ctrl_c_is_quiet():
    with subprocess.Popen([*COMMAND, "demo"], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_the_default_folder_is_private_and_follows_xdg(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXMIXED_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache_folder() == tmp_path / "xdg" / "jaxmixed"
    assert cache_folder().stat().st_mode & 0o777 == 0o700


@posix
@pytest.mark.parametrize("fault", ["turned off", "a file", "shared", "another's", "in a shared folder"])
def test_folders_that_are_not_used(cache, monkeypatch, fault):
    assert cache_folder() == cache
    if fault == "turned off":
        monkeypatch.setenv("JAXMIXED_NO_CACHE", "1")
    elif fault == "a file":
        cache.rmdir()
        cache.touch(0o600)
    elif fault == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    else:
        (cache if fault == "shared" else cache.parent).chmod(0o777)
    assert cache_folder() is None


def compile_anew(wanted=True):
    with plain_warnings(), compilation_cache(wanted):
        return float(jax.jit(lambda x: 2 * x + 1)(np.float32(3)))


def test_a_damaged_entry_is_replaced_quietly(cache, capfd):
    before = jax.config.jax_compilation_cache_dir
    assert compile_anew(wanted=False) == 7 and not cache.exists()
    compile_anew()
    (entry,) = cache.glob("*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[:50])
    assert compile_anew() == 7
    assert entry.stat().st_size > len(whole) / 2
    assert capfd.readouterr().err == "" and jax.config.jax_compilation_cache_dir == before


def test_a_cache_that_cannot_be_written_is_quiet(cache, capfd, monkeypatch):
    def refuse(*arguments):
        raise PermissionError  # as modes would, but the tests may run as root

    monkeypatch.setattr(type(cache), "write_bytes", refuse)
    assert compile_anew() == 7
    assert capfd.readouterr().err == "" and not list(cache.glob("*-cache"))


@posix
@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM"])
def test_a_signal_while_writing_leaves_nothing_behind(tmp_path, name):
    code = f"""
import signal, sys
from jaxmixed.cli import process
from jaxmixed.reporting.report.folder import staged

signal.signal(signal.{name}, signal.SIG_DFL)  # under nohup it would be ignored
try:
    with process.owned(True), process.cleaning_up(), staged(sys.argv[1], False, []) as folder:
        (folder / "fitted.csv").write_text("private")
        signal.raise_signal(signal.{name})
except KeyboardInterrupt:
    print("stopped")
"""
    assert (
        subprocess.check_output([sys.executable, "-c", code, tmp_path / "results"], text=True) == "stopped\n"
    )
    assert not list(tmp_path.iterdir())
