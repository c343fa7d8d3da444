"""What becomes of a grant that meets an SS block."""

from collections.abc import Sequence
from dataclasses import replace

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.plan.frame import SsBlock
from ota.plan.resolve.allocation import Hop

# With wideband precoding, the proposal punctures on its grid of 2 PRBs.
_WIDEBAND_PUNCTURING_PRBS = 2


def clear_of_blocks(
    experiment: Experiment,
    ue: int,
    hops: tuple[Hop, ...],
    dmrs_length: int,
    prg_size: int | None,
    blocks: Sequence[SsBlock],
) -> tuple[Hop, ...]:
    """Return what is left of `hops` once no DMRS lies on `blocks`; nothing if the UE skips the slot."""
    if experiment.ssb is None or not blocks:
        return hops
    (hop,) = hops
    dmrs_symbols = {position + offset for position in hop.dmrs_positions for offset in range(dmrs_length)}
    taken = {prb for block in blocks if dmrs_symbols.intersection(block.symbols) for prb in block.prbs}
    if taken.isdisjoint(hop.prbs):
        return hops
    if experiment.ssb.collision == "avoid":
        return ()
    if experiment.ssb.collision == "rate-match":
        raise InputError(
            f"ssb.collision: the DMRS of ue.{ue} meets the SS block in slot {blocks[0].slot}, "
            "and only data can be rate-matched round it (TS 38.214 5.1.4).\n"
            'Move the block or the allocation, or use collision = "avoid" or "puncture".'
        )
    first_crb, size = experiment.carrier.first_crb, prg_size or _WIDEBAND_PUNCTURING_PRBS
    groups = {(first_crb + prb) // size for prb in taken.intersection(hop.prbs)}
    shares = tuple(
        tuple(prb for prb in share if (first_crb + prb) // size not in groups) for share in hop.shares
    )
    return (replace(hop, shares=shares),) if all(shares) else ()
