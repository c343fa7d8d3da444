"""A slot's SRS as CDM sets: cyclic shifts are cover codes, so the DMRS's estimator parts the ports."""

import math
from dataclasses import dataclass, field

import numpy as np

from ota.arrays import Complex, Index
from ota.nr.srs import CYCLIC_SHIFTS
from ota.plan.frame import Plan
from ota.rx.estimation.cdm_sets import CdmSet, segments
from ota.rx.estimation.delay_window import delay_windows


@dataclass
class _Family:
    """Ports that send one base sequence on the same elements."""

    symbols: tuple[int, ...]
    subcarriers: Index
    comb: int
    sent: Complex
    """By the first port, [symbol, pilot]."""
    rows: list[int] = field(default_factory=list)
    covers: list[Complex] = field(default_factory=list)
    ues: set[int] = field(default_factory=set)

    def cover_of(self, symbols: tuple[int, ...], subcarriers: Index, sent: Complex) -> Complex | None:
        """Return a port's phase ramp over the first port's, or None if it is not of this family."""
        if symbols != self.symbols or not np.array_equal(subcarriers, self.subcarriers):
            return None
        ratio = sent / self.sent
        ramp = ratio[0, 0] * (ratio[0, 1] / ratio[0, 0]) ** (
            np.arange(ratio.shape[1]) % CYCLIC_SHIFTS[self.comb]
        )
        return ratio[0] if np.allclose(ratio, ramp, atol=1e-3) else None


def find_srs_sets(plan: Plan, slot: int) -> list[CdmSet]:
    """Return the sets of a slot, one for each comb and hop. Their rows count along `Plan.srs_ports`."""
    families: list[_Family] = []
    sounding = {ue.index for ue in plan.ues if slot in plan.srs_of(ue.index)}
    for row, (ue, port) in enumerate(plan.srs_ports):
        if ue not in sounding:
            continue
        srs = plan.ues[ue].srs
        assert srs is not None
        hops: dict[int, list[int]] = {}
        for symbol in srs.port_symbols(port):
            hops.setdefault(srs.first_prb(slot, symbol), []).append(symbol)
        for symbols in map(tuple, hops.values()):
            subcarriers = srs.subcarriers(port, slot, symbols[0])
            sent = np.array([srs.values(port, slot * plan.ofdm.symbols_per_slot + each) for each in symbols])
            for family in families:
                if (cover := family.cover_of(symbols, subcarriers, sent)) is not None:
                    break
            else:
                families.append(family := _Family(symbols, subcarriers, srs.comb, sent))
                cover = np.ones(len(subcarriers), np.complex64)
            family.rows.append(row)
            family.covers.append(cover)
            family.ues.add(ue)
    return [_cdm_set(plan, family) for family in families]


def _cdm_set(plan: Plan, family: _Family) -> CdmSet:
    """The set describes one slot, which is slot 0 of its `sequences`."""
    ofdm, comb, covers = plan.ofdm, family.comb, np.array(family.covers, np.complex64)
    first, offset = divmod(int(family.subcarriers[0]), 12)
    period = comb * CYCLIC_SHIFTS[comb]
    spans = segments(12 * first, 12 * first + comb * len(family.subcarriers), math.lcm(24, period))
    starts, subcarriers = np.array([span.start for span in spans]), np.arange(offset, len(spans[0]), comb)
    pilots = np.add.outer(starts, subcarriers)
    codes = np.zeros((len(covers), period), np.complex64)
    codes[:, ::comb] = covers[:, : CYCLIC_SHIFTS[comb]] / np.abs(covers[:, :1])
    cp = ofdm.short_cp / ofdm.fft_size
    window, wide_window = delay_windows(codes, period, cp, 0, len(family.ues) > 1, shared=False)
    return CdmSet(
        rows=np.array(family.rows),
        covers=covers[:, : len(subcarriers)],
        subcarriers=subcarriers,
        width=len(spans[0]),
        starts=starts,
        positions=family.symbols[:1],
        # Repetitions add up as the two symbols of a double DMRS do.
        time_cover=np.ones(len(family.symbols), np.complex64),
        code_length=CYCLIC_SHIFTS[comb],
        elements=np.array(family.symbols)[:, None, None, None] * ofdm.fft_size + pilots,
        sequences=family.sent[None, :, None][..., (pilots - family.subcarriers[0]) // comb],
        power=float(np.mean(np.abs(family.sent) ** 2)),
        window=window,
        wide_window=wide_window,
        span=period,
        cp=cp,
        shaping=0.0,
    )
