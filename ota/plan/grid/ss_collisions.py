"""What becomes of a grant that meets an SS block."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ota.arrays import Mask
from ota.errors import InputError
from ota.plan.grant import Signal, UePlan
from ota.plan.resolve.allocation import Hop

# With wideband precoding, the proposal punctures on its grid of 2 PRBs.
_WIDEBAND_PUNCTURING_PRBS = 2


def reserved_cells(ue: UePlan, signals: Sequence[Signal]) -> Mask:
    """Return where the SS blocks that meet a UE leave no room for data, [symbol, PRB] (TS 38.214 5.1.4)."""
    reserved, hop = np.zeros((ue.ofdm.symbols_per_slot, ue.ofdm.prbs), bool), ue.hops[0][0]
    for signal in signals:
        if signal.kind == "ssb" and (cells := signal.cells(ue.ofdm))[np.ix_(hop.symbols, hop.prbs)].any():
            reserved |= cells
    return reserved


def clear_of_blocks(ue: UePlan, hops: tuple[Hop, ...], slot: int, reserved: Mask) -> tuple[Hop, ...]:
    """Return what is left of a UE's hops once no DMRS lies on a block; nothing if it skips the slot."""
    experiment = ue.experiment
    if experiment.ssb is None or not hops:
        return hops
    (hop,) = hops
    dmrs_symbols = np.add.outer(hop.dmrs_positions, range(ue.dmrs_length)).ravel()
    taken = set(np.flatnonzero(reserved[dmrs_symbols].any(axis=0)).tolist())
    if taken.isdisjoint(hop.prbs):
        return hops
    if experiment.ssb.collision == "avoid":
        return ()
    if experiment.ssb.collision == "rate-match":
        raise InputError(
            f"ssb.collision: the DMRS of {ue.name} meets the SS block in slot {slot}, "
            "and only data can be rate-matched round it (TS 38.214 5.1.4).\n"
            'Move the block or the allocation, or use collision = "avoid" or "puncture".'
        )
    first_crb, size = experiment.carrier.first_crb, ue.precoding.prg_size or _WIDEBAND_PUNCTURING_PRBS
    groups = {(first_crb + prb) // size for prb in taken.intersection(hop.prbs)}
    shares = tuple(
        tuple(prb for prb in share if (first_crb + prb) // size not in groups) for share in hop.shares
    )
    return (replace(hop, shares=shares),) if all(shares) else ()
