"""The estimator and equalizer that a receiver is to use."""

from collections.abc import Callable
from typing import Any

from ota import plugins
from ota.errors import InputError
from ota.experiment.receiver import ReceiverSection
from ota.rx.equalization.irc import irc
from ota.rx.equalization.mmse import mmse
from ota.rx.equalization.zf import zf
from ota.rx.estimation.despread import despread
from ota.rx.estimation.ls import ls
from ota.rx.interface import Equalizer, Estimator
from ota.rx.slot.block_path import Blocks

_SHIPPED: dict[plugins.Kind, dict[str, Callable[..., Any]]] = {
    "estimator": {"ls": ls, "despread": despread},
    "equalizer": {"mmse": mmse, "irc": irc, "zf": zf},
}


def choose_blocks(
    settings: ReceiverSection, estimator: Estimator | str | None, equalizer: Equalizer | str | None
) -> Blocks | None:
    """Return None for the fused default. An argument takes the place of the experiment's key."""
    estimator, equalizer = estimator or settings.estimator, equalizer or settings.equalizer
    if (estimator, equalizer) == ("joint", "mmse"):
        return None
    if estimator == "ideal":
        raise InputError(plugins.NO_TRUTH)
    name, function = ("joint", None) if estimator == "joint" else _named("estimator", estimator)
    return Blocks(name, function, *_named("equalizer", equalizer))


def _named(kind: plugins.Kind, block: Callable[..., Any] | str) -> tuple[str, Callable[..., Any]]:
    if isinstance(block, str):
        return block, _SHIPPED[kind].get(block) or plugins.find(kind, block).function
    if not callable(block):
        raise InputError(f"{kind}: give a function or a name, not a {type(block).__name__}.")
    return getattr(block, "__name__", type(block).__name__), block
