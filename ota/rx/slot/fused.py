"""The stages of the data path in one kernel.

Called one by one from Python, they would wait for the interpreter lock between each two, and a second
thread would gain little.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from numba.typed import List

from ota.arrays import Complex, Index, Mask, Real
from ota.dsp.kernel import kernel
from ota.rx.equalization.cpe import CpePort, estimate_cpe
from ota.rx.equalization.equalizer import Equalized
from ota.rx.equalization.mmse import RegionSetting, equalize_region
from ota.rx.estimation.synthesis import Expansion, expand
from ota.rx.frontend import Windows, demodulate_symbols
from ota.rx.slot.evm import DataElements, error_from_nearest, error_from_sent


class SlotSums(NamedTuple):
    """What the kernel adds to, for each slot of a batch."""

    phases: Real
    """[slot, layer, symbol]."""
    noise_sums: Real
    """[slot, layer], as are the next two."""
    from_sent: Real
    from_nearest: Real
    """Left at 0 where all is as sent, unless always asked for."""
    is_sent: Mask
    """[slot, codeword]."""
    phase_evidence: Real
    """[slot, PTRS port, 2]."""


@kernel
def run_slots(
    windows: Windows,
    places: Index,
    slots: Index,
    expansions: Sequence[Expansion],
    regions: Sequence[RegionSetting],
    ports: Sequence[CpePort],
    codewords: Sequence[DataElements],
    sent: Sequence[Complex],
    always_nearest: bool,
    sums: SlotSums,
    first: int,
    last: int,
    symbols: Index,
    workspace: Equalized,
    equalize: bool,
    measure: bool,
) -> None:
    """Work on slots first..last-1 in `workspace`. `sent` has an entry for each slot and codeword.

    `places` gives each slot's place in the windows, and `slots` its number in the frame.
    """
    for index in range(first, last):
        if equalize:
            demodulate_symbols(windows, places[index], symbols, workspace.grid)
            for expansion in expansions:
                expand(workspace.h, index, expansion)
            for region in regions:
                equalize_region(
                    index,
                    workspace.grid,
                    workspace.h,
                    workspace.symbols,
                    workspace.noise,
                    sums.noise_sums,
                    region,
                )
        if not measure:
            continue
        phases, is_sent = sums.phases[index], sums.is_sent[index]
        for n, port in enumerate(ports):
            estimate_cpe(
                phases, sums.phase_evidence[index, n], workspace.symbols, workspace.noise, slots[index], port
            )
        needs_nearest = always_nearest
        for n, codeword in enumerate(codewords):
            own = sent[index * len(codewords) + n]
            is_sent[n] = error_from_sent(workspace.symbols, phases, codeword, own, sums.from_sent[index])
            needs_nearest |= not is_sent[n]
        if needs_nearest:
            for codeword in codewords:
                error_from_nearest(workspace.symbols, phases, codeword, sums.from_nearest[index])


def kernel_list(items: Sequence[Any], like: Any = None) -> Any:
    """Return a list that kernels can read; an empty one takes its type from `like`.

    Numba's own constructor would compile anew in every process.
    """
    made = _begin(items[0] if items else like, bool(items))
    for item in items[1:]:
        _append(made, item)
    return made


@kernel
def _begin(item: Any, keep: bool) -> Any:
    items = List()
    if keep:
        items.append(item)
    return items


@kernel
def _append(items: Any, item: Any) -> None:
    items.append(item)
