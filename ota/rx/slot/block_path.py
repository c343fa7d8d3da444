"""A slot through an estimator and an equalizer that are plain functions, with their output checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ota import plugins
from ota.arrays import Complex, Mask, Real
from ota.errors import RunError
from ota.plan.frame import Plan
from ota.rx.estimation.cdm_sets import Row
from ota.rx.interface import ChannelEstimate, Equalizer, Estimator, ReceivedSlot
from ota.rx.slot.received import SlotLayout

_LEAST_NOISE = 1e-9
"""Of the received power, so that single precision holds what is whitened."""


class Blocks(NamedTuple):
    estimator_name: str
    estimator: Estimator | None
    """None stands for the joint estimator, which synchronization has run already."""
    equalizer_name: str
    equalizer: Equalizer


class BlockPath:
    """For slots that share a layout."""

    def __init__(self, plan: Plan, rows: tuple[Row, ...], slot: int, blocks: Blocks) -> None:
        self.layout, self.blocks = SlotLayout(plan, rows, slot), blocks
        self._positions = np.unique(
            np.concatenate([each.dmrs_symbols[:, 0] for each in self.layout.segments])
        )
        self._estimator = f'The estimator "{blocks.estimator_name}"'
        self._equalizer = f'The equalizer "{blocks.equalizer_name}"'

    def estimate(self, slot: ReceivedSlot, joint: Callable[[], ChannelEstimate]) -> ChannelEstimate:
        """Return an estimate of full shapes, which is zero outside the layers' segments."""
        who, estimator = self._estimator, self.blocks.estimator
        given = _call(who, estimator, _own_copy(slot)) if estimator else joint()
        antennas, allocated = len(slot.grid), self.layout.allocated
        shape, axes = (antennas, *allocated.shape), "[rx, layer, symbol, subcarrier]"
        if not isinstance(given, ChannelEstimate):
            raise RunError(
                f"{who} returned a {type(given).__name__}. Return ota.ChannelEstimate(h, noise_variance), "
                f"with h of shape {shape}, which is {axes}."
            )
        h = _checked(who, "h", given.h, [shape], axes, np.complex64, allocated)
        noise = _checked(who, "noise_variance", given.noise_variance, [(antennas,), (), (1,)], "[rx]", float)
        error = given.error_variance if given.error_variance is not None else 0.0
        fits = np.ndim(error) <= 4 and all(n in (1, m) for n, m in zip(np.shape(error)[::-1], shape[::-1]))  # noqa: B905
        error = _checked(
            who, "error_variance", error, [np.shape(error) if fits else shape], axes, np.float32, allocated
        )
        least = _LEAST_NOISE * float(np.mean(np.abs(slot.grid) ** 2)) + 1e-30
        return ChannelEstimate(h, np.maximum(noise, np.full(antennas, least)), np.broadcast_to(error, shape))

    def at_dmrs(self, h: Complex, out: Complex) -> Real:
        """Write h to out[layer, rx, DMRS position, subcarrier], and return each layer's mean power there."""
        energies, areas = np.zeros((2, h.shape[1]))
        for layer, _, band, dmrs_symbols, *_ in self.layout.segments:
            values = h[:, layer, dmrs_symbols, band].mean(axis=2)
            out[layer][:, np.searchsorted(self._positions, dmrs_symbols[:, 0]), band] = values
            energies[layer] += np.vdot(values, values).real
            areas[layer] += values.size
        return energies / np.maximum(areas, 1)

    def equalize(self, slot: ReceivedSlot, estimate: ChannelEstimate) -> tuple[Complex, Real]:
        who, wanted = self._equalizer, slot.data | (slot.ptrs != 0)
        given = _call(who, self.blocks.equalizer, _own_copy(slot), estimate)
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise RunError(
                f"{who} returned a {type(given).__name__}. Return (symbols, noise_variance), "
                f"each of shape {wanted.shape}, which is [layer, symbol, subcarrier]."
            )
        expected = [wanted.shape], "[layer, symbol, subcarrier]"
        symbols = _checked(who, "symbols", given[0], *expected, np.complex64, wanted)
        noise = _checked(who, "noise_variance", given[1], *expected, np.float32, wanted)
        return symbols, np.where(wanted, np.maximum(noise, 1e-12), 1)


def _own_copy(slot: ReceivedSlot) -> ReceivedSlot:
    """A block may keep or overwrite what it is given."""
    return replace(
        slot, grid=slot.grid.copy(), dmrs=slot.dmrs.copy(), ptrs=slot.ptrs.copy(), data=slot.data.copy()
    )


def _call(who: str, block: Callable[..., Any], slot: ReceivedSlot, *more: object) -> object:
    try:
        return block(slot, *more)
    except Exception as error:
        raise RunError(f"{who} failed in slot {slot.slot} with {plugins.describe(error)}") from error


def _checked(
    who: str,
    name: str,
    value: object,
    shapes: list[tuple[int, ...]],
    axes: str,
    dtype: type,
    needed: Mask | None = None,
) -> Any:
    """Return a block's output as an array, with zeros where it is not `needed`."""
    expected = f"It must have the shape {shapes[0]}, which is {axes}" + ", or be one number" * (() in shapes)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "iufc":
        raise RunError(f"{who} gave a {type(value).__name__} as {name}, not numbers. {expected}.")
    if array.shape not in shapes:
        raise RunError(f"{who} gave {name} the shape {array.shape}. {expected}.")
    is_variance = dtype is not np.complex64
    with np.errstate(over="ignore"):
        array = (array.real if is_variance else array).astype(dtype)
    array = array if needed is None else np.where(needed, array, 0)
    if not np.isfinite(array).all() or (is_variance and (array < 0).any()):
        raise RunError(
            f"{who} gave {name} a value that is {'negative or ' * is_variance}not finite. "
            "Only elements that a layer does not use may hold one."
        )
    return array
