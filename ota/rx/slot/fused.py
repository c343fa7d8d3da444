"""The stages of the data path in one kernel.

Called one by one from Python, they would wait for the interpreter lock between each two, and a second
thread would gain little.
"""

from typing import NamedTuple

from ota.arrays import Complex, Index, Mask, Real
from ota.dsp.kernel import kernel
from ota.dsp.kernel_list import KernelList, item_at
from ota.rx.equalization.cpe import estimate_cpe, remove_cpe
from ota.rx.equalization.mmse import equalize_region
from ota.rx.estimation.synthesis import expand
from ota.rx.frontend import Windows, demodulate_symbols
from ota.rx.slot.evm import error_from_nearest, error_from_sent

EQUALIZE, MEASURE, REMOVE_CPE = 1, 2, 4


class Workspace(NamedTuple):
    """Memory for one slot's grid and channel, and for several slots' symbols. Only data and PTRS are set."""

    grid: Complex
    """As received, [rx, symbol, subcarrier]."""
    h: Complex
    """[row, rx, DMRS position, subcarrier]."""
    symbols: Complex
    """Unbiased, [slot, layer, symbol, subcarrier]; after the inverse DFT with transform precoding."""
    noise: Real
    """1 / SINR of each."""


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


@kernel(allocates=False)
def run_slots(
    windows: Windows,
    places: Index,
    slots: Index,
    expansions: KernelList,
    regions: KernelList,
    ports: KernelList,
    codewords: KernelList,
    sent: KernelList,
    always_nearest: bool,
    sums: SlotSums,
    first: int,
    last: int,
    symbols: Index,
    workspace: Workspace,
    stages: int,
) -> None:
    """Take slots first..last-1 through some `stages`, into successive rows of the workspace or its last.

    `places` gives each slot's place in the windows, and `slots` its number in the frame. The lists hold each
    `Expansion`, `RegionSetting`, `CpePort` and `DataElements`, and the symbols of each slot and codeword.
    """
    count = len(codewords.rows)
    for index in range(first, last):
        row = min(index - first, len(workspace.symbols) - 1)
        equalized, noise = workspace.symbols[row], workspace.noise[row]
        if stages & EQUALIZE:
            demodulate_symbols(windows, places[index], symbols, workspace.grid)
            for n in range(len(expansions.rows)):
                expand(workspace.h, index, item_at(expansions, n))
            for n in range(len(regions.rows)):
                equalize_region(
                    index, workspace.grid, workspace.h, equalized, noise, sums.noise_sums, item_at(regions, n)
                )
        if not stages & MEASURE:
            continue
        phases, is_sent = sums.phases[index], sums.is_sent[index]
        for n in range(len(ports.rows)):
            estimate_cpe(
                phases, sums.phase_evidence[index, n], equalized, noise, slots[index], item_at(ports, n)
            )
        needs_nearest = always_nearest
        for n in range(count):
            own = item_at(sent, index * count + n)
            is_sent[n] = error_from_sent(equalized, phases, item_at(codewords, n), own, sums.from_sent[index])
            needs_nearest |= not is_sent[n]
        for n in range(count if needs_nearest else 0):
            error_from_nearest(equalized, phases, item_at(codewords, n), sums.from_nearest[index])
        if stages & REMOVE_CPE:
            remove_cpe(equalized, phases)
