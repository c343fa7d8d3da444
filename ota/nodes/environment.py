"""The environment of the processes that ota starts."""

import os
import sys
from pathlib import Path

from ota import log, plugins

ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
"""The matrices are small, so more would only spin. The receiver's own threads follow OMP_NUM_THREADS."""


def child_environment(receiver_threads: int = 1) -> dict[str, str]:
    """The children import what this process would, and leave the cores to each other."""
    package_parent = str(Path(__file__).resolve().parents[2])
    here = "", str(Path.cwd())
    paths = [path or here[1] for path in sys.path if path not in here or package_parent == here[1]]
    threads = {**ONE_BLAS_THREAD, "OMP_NUM_THREADS": str(receiver_threads)}
    inherited = {**os.environ, **log.environment(), **plugins.environment()}
    return {**inherited, **threads, "PYTHONPATH": os.pathsep.join([*paths, package_parent])}
