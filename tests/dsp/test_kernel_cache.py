import os
import sys
import tempfile
from pathlib import Path

import pytest

from ota import kernel_cache


@pytest.fixture
def chosen(tmp_path, monkeypatch):
    """Choose a folder for a package and a home that lie under a file, where not even root can write."""
    (tmp_path / "file").touch()
    monkeypatch.setattr(kernel_cache, "__file__", str(tmp_path / "file/ota/kernel_cache.py"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delitem(sys.modules, "numba", raising=False)

    def choose(**environment):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", {"HOME": str(tmp_path / "file/home"), **environment})
            kernel_cache.ensure_writable()
            return os.environ.get("NUMBA_CACHE_DIR")

    return choose


def test_numba_is_left_alone_when_it_has_a_place(chosen, tmp_path):
    assert chosen(HOME=str(tmp_path)) is None
    assert chosen(NUMBA_CACHE_DIR="mine") == "mine"


def test_otherwise_the_same_private_folder_serves_every_run(chosen, tmp_path):
    folder = Path(chosen())
    assert folder.parent == tmp_path and folder.stat().st_mode & 0o777 == 0o700
    assert chosen() == str(folder)


def test_a_folder_that_others_could_fill_is_not_taken(chosen, tmp_path):
    usual = Path(chosen())
    usual.chmod(0o777)
    assert Path(chosen()) != usual
    usual.rmdir()
    (tmp_path / "elsewhere").mkdir(mode=0o700)
    usual.symlink_to(tmp_path / "elsewhere")
    assert Path(chosen()).resolve() != usual.resolve()
