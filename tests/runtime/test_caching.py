"""`enable_cache`. Which folders count as private is tested with the command line, which shares that rule."""

import os

import jax
import numpy as np
import pytest

import jaxmixed as jm
from jaxmixed.runtime.caching import cache_settings, configure_jax


def settings():
    return {name: getattr(jax.config, name) for name in cache_settings(None)}


@pytest.fixture(autouse=True)
def before(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXMIXED_NO_CACHE")
    monkeypatch.setenv("JAXMIXED_CACHE_DIR", str(tmp_path / "default"))
    before = settings()
    yield before
    configure_jax(before)


def test_code_is_kept_and_read_again_also_after_jax_has_started(tmp_path):
    def compile_anew():
        return jax.jit(lambda x: 3 * x + 1)(np.float32(2))

    def listen(name, **_):
        hits.append(name.endswith("cache_hits"))

    hits, _ = [], compile_anew()
    assert jm.enable_cache() == tmp_path / "default"
    assert jm.enable_cache(tmp_path / "own") == tmp_path / "own"
    jax.monitoring.register_event_listener(listen)
    try:
        assert compile_anew() == 7 and not any(hits)
        assert compile_anew() == 7 and any(hits)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    assert list((tmp_path / "own").iterdir()) and not list((tmp_path / "default").iterdir())


def test_fitting_alone_changes_no_setting(tmp_path, before):
    jm.fit(jm.datasets.paper_simulation(20), mean_basis=4, random_basis=4)
    assert settings() == before and not (tmp_path / "default").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_a_shared_folder_is_not_used(tmp_path, before):
    tmp_path.chmod(0o755)
    with pytest.warns(jm.FitWarning, match="yours alone"):
        assert jm.enable_cache(tmp_path) is None
    assert settings() == before


@pytest.mark.filterwarnings("error")
def test_the_environment_turns_it_off_quietly(tmp_path, monkeypatch, before):
    monkeypatch.setenv("JAXMIXED_NO_CACHE", "1")
    assert jm.enable_cache(tmp_path / "own") is None
    assert settings() == before and not (tmp_path / "own").exists()


def test_the_folder_must_be_a_path():
    with pytest.raises(jm.DataError, match="path"):
        jm.enable_cache(True)
