"""A warm cache must not hide an edit to anything that is compiled into a kernel."""

import os
import subprocess
import sys

import pytest

ENVIRONMENT = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_CACHE")}
CALLEE = """
from typing import NamedTuple
from ota.dsp.kernel import kernel

GAIN = 2

class Pair(NamedTuple):
    a: int
    b: int

@kernel
def scale(x):
    "Doubles."
    return GAIN * x + 0
"""
CALLER = """
import callee
from ota.dsp.kernel import kernel

@kernel
def outer(pair):
    return callee.scale(pair.a)

print(outer(callee.Pair(3, 5)), len(outer.stats.cache_hits))
"""


@pytest.mark.parametrize(
    ("old", "new", "printed"),
    [
        ("Doubles.", "Twice x.", "6 1"),
        ("x + 0", "x + 1", "7 0"),
        ("GAIN = 2", "GAIN = 4", "12 0"),
        ("a: int\n    b: int", "b: int\n    a: int", "10 0"),
    ],
)
def test_a_kernel_is_rebuilt_just_when_its_meaning_changes(tmp_path, old, new, printed):
    def run(callee):
        (tmp_path / "callee.py").write_text(callee)
        command = [sys.executable, "-B", "caller.py"]
        return subprocess.check_output(command, cwd=tmp_path, env=ENVIRONMENT, text=True).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    assert run(CALLEE) == "6 0"
    assert run(CALLEE.replace(old, new)) == printed


def test_processes_that_start_together_share_one_build(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "caller.py").write_text(CALLER)
    command = [sys.executable, "-B", "caller.py"]
    started = [subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stdout=subprocess.PIPE) for _ in "ab"]
    assert sorted(process.communicate()[0].strip() for process in started) == [b"6 0", b"6 1"]
