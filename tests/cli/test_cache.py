"""The compilation cache is private, and stays usable by the user's other JAX programs."""

import jax
import pytest

from jaxgreeks._base import programs
from jaxgreeks.cli import cache

SETTING = "jax_compilation_cache_dir"


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(programs, "folder", None)
    before = jax.config.values[SETTING]
    jax.config.update(SETTING, None)
    yield tmp_path / "jaxgreeks"
    jax.config.update(SETTING, before)


def test_a_kept_program_has_the_twin_that_eviction_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "folder", tmp_path)
    programs.run("triple", jax.jit(lambda x: 3 * x), (), (1.5,))
    (entry,) = tmp_path.glob("*-cache")
    used = int.from_bytes(
        (tmp_path / entry.name.replace("-cache", "-atime")).read_bytes(), "little"
    )
    assert abs(used - entry.stat().st_mtime_ns) < 60e9


def test_the_folder_is_made_private(own):
    cache.enable()
    assert own.stat().st_mode & 0o777 == 0o700 and programs.folder == own


@pytest.mark.parametrize(("mode", "kept"), [(0o755, True), (0o775, False)])
def test_an_older_folder_is_closed_and_loses_what_others_could_have_written(own, mode, kept):
    own.mkdir()
    own.chmod(mode)
    (own / "a-cache").touch()
    cache.enable()
    assert own.stat().st_mode & 0o777 == 0o700 and (own / "a-cache").exists() == kept


def test_a_chosen_folder_that_others_can_write_is_left_alone(own, tmp_path):
    (chosen := tmp_path / "team").mkdir()
    chosen.chmod(0o777)
    jax.config.update(SETTING, str(chosen))
    with pytest.warns(UserWarning, match="other users can write"):
        cache.enable()
    assert programs.folder is None and jax.config.values[SETTING] is None
    assert chosen.stat().st_mode & 0o777 == 0o777
