"""An over-the-air testbed for 5G NR reference signals.

The names in `__all__` are the public interface, which docs/python.md describes. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING

from ota import kernel_cache

kernel_cache.ensure_writable()

__all__ = [
    "ChannelEstimate",
    "Experiment",
    "InputError",
    "OtaError",
    "Plan",
    "Radio",
    "ReceivedSlot",
    "Receiver",
    "Run",
    "RunError",
    "RunFailed",
    "SlotResult",
    "SweepResult",
    "Transmitter",
    "__version__",
    "analyze",
    "calibrate",
    "compile_plan",
    "dataset",
    "detect",
    "generate",
    "load_experiment",
    "load_plugin",
    "measure",
    "mmse",
    "open_radio",
    "open_run",
    "register_equalizer",
    "register_estimator",
    "run",
    "sweep",
]

# Each name is imported when first used, so that `ota --help` does not wait for NumPy and Numba.
_MODULES = {
    "ChannelEstimate": "rx.interface",
    "Experiment": "experiment.schema",
    "InputError": "errors",
    "OtaError": "errors",
    "Plan": "plan.frame",
    "Radio": "radio.base",
    "ReceivedSlot": "rx.interface",
    "Receiver": "rx.receiver",
    "Run": "results.run",
    "RunError": "errors",
    "RunFailed": "pipeline.outcome",
    "SlotResult": "rx.result",
    "SweepResult": "studies.table",
    "Transmitter": "tx.transmitter",
    "analyze": "pipeline.analyze",
    "calibrate": "analysis.chains",
    "compile_plan": "api",
    "dataset": "studies.dataset",
    "detect": "pipeline.detect",
    "generate": "api",
    "load_experiment": "experiment.loader",
    "load_plugin": "plugins",
    "measure": "nodes.measure",
    "mmse": "rx.equalization.mmse",
    "open_radio": "api",
    "open_run": "results.run",
    "register_equalizer": "plugins",
    "register_estimator": "plugins",
    "run": "nodes.run",
    "sweep": "studies.sweep",
}

if TYPE_CHECKING:
    from ota.analysis.chains import calibrate
    from ota.api import compile_plan, generate, open_radio
    from ota.errors import InputError, OtaError, RunError
    from ota.experiment.loader import load_experiment
    from ota.experiment.schema import Experiment
    from ota.nodes.measure import measure
    from ota.nodes.run import run
    from ota.pipeline.analyze import analyze
    from ota.pipeline.detect import detect
    from ota.pipeline.outcome import RunFailed
    from ota.plan.frame import Plan
    from ota.plugins import load_plugin, register_equalizer, register_estimator
    from ota.radio.base import Radio
    from ota.results.run import Run, open_run
    from ota.rx.equalization.mmse import mmse
    from ota.rx.interface import ChannelEstimate, ReceivedSlot
    from ota.rx.receiver import Receiver
    from ota.rx.result import SlotResult
    from ota.studies.dataset import dataset
    from ota.studies.sweep import sweep
    from ota.studies.table import SweepResult
    from ota.tx.transmitter import Transmitter

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("ota")
        if name not in _MODULES:
            raise AttributeError(f"module 'ota' has no attribute {name!r}")
        return getattr(importlib.import_module(f"ota.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
