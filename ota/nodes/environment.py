"""The environment of the processes that ota starts."""

import os
import sys
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def child_environment() -> dict[str, str]:
    """The children import what this process would, and leave the cores to each other."""
    package_parent = str(Path(__file__).resolve().parents[2])
    paths = [path for path in sys.path if path and path != str(Path.cwd())]
    threads = dict.fromkeys(THREAD_VARIABLES, "1")
    return {**os.environ, **threads, "PYTHONPATH": os.pathsep.join([*paths, package_parent])}
