"""The values of a UE's DMRS and PTRS in each slot."""

from collections.abc import Hashable, Sequence
from functools import lru_cache

import numpy as np

from ota.arrays import Complex, Index
from ota.errors import InputError
from ota.nr import dmrs, low_papr, ptrs
from ota.nr.sequences import gold_qpsk, symbol_seed
from ota.plan.grant import Layout, UePlan
from ota.plan.grid.layout import pre_dft_positions, subcarriers_of
from ota.plan.grid.sequence_sets import sequence_set
from ota.plan.resolve.allocation import Hop

_recent_sequence = lru_cache(maxsize=16)(gold_qpsk)


class Pilots:
    """The reference signals of one UE."""

    def __init__(self, ue: UePlan, shared: dict[Hashable, Complex]) -> None:
        """`shared` holds the DMRS made so far: paired UEs mostly have the same, and need one copy."""
        self._ue = ue
        self._shared = shared
        _check_reference(ue)
        self._indices = ue.pattern.sequence_indices(ue.dmrs_subcarriers)
        self._chosen_set = sequence_set(ue) if ue.transform_precoding or ue.pattern.is_custom else None

    def dmrs(self, slot: int, hops: Sequence[Hop]) -> Complex:
        """Return `Grant.dmrs_sequence`."""
        ue, ports = self._ue, self._ue.ports
        signalled: tuple[Hashable, ...] = ports.length, ports.n_scid, ue.dmrs_amplitude
        signalled += ue.pattern, self._chosen_set is not None and self._chosen_set.shape
        key = slot, tuple(hops), ue.dmrs, signalled, ue.transform_precoding, ue.is_pi2bpsk
        if key not in self._shared:
            self._shared[key] = self._dmrs(slot, hops)
        return self._shared[key]

    def _dmrs(self, slot: int, hops: Sequence[Hop]) -> Complex:
        ue, rows = self._ue, []
        for hop in hops:
            k = subcarriers_of(hop.prbs)
            for position in hop.dmrs_positions:
                for symbol in range(position, position + ue.ports.length):
                    row = np.zeros(ue.combs.shape, np.complex64)
                    for group, comb in enumerate(ue.combs):
                        own = k[comb[k]]
                        if ue.transform_precoding:
                            row[group, own] = self._low_papr(slot, position, len(own))
                        else:
                            row[group, own] = self._sequence(slot, position, symbol, group, own)
                    rows.append(row)
        return np.stack(rows, axis=1) * np.float32(ue.dmrs_amplitude)

    def ptrs(self, slot: int, hops: Sequence[Hop], layout: Layout) -> tuple[Complex, ...]:
        """Return `Grant.ptrs_values`."""
        ue, values = self._ue, []
        amplitudes = {sent.port: sent.amplitude for sent in ue.ptrs.ports} if ue.ptrs else {}
        for port in layout.ptrs:
            symbols, k = np.divmod(port.elements, ue.ofdm.subcarriers)
            if ue.transform_precoding:
                raw = np.resize(self._pre_dft(slot, int(symbols[0])), len(k))
            else:
                # Each hop repeats what its first DMRS has on the same subcarrier, with no cover code.
                group = ue.layers[port.layer].cdm_group
                raw = np.concatenate(
                    [
                        self._sequence(
                            slot,
                            hop.dmrs_positions[0],
                            hop.dmrs_positions[0],
                            group,
                            k[np.isin(symbols, hop.symbols)],
                        )
                        for hop in hops
                    ]
                )
            values.append(raw * np.float32(amplitudes[port.port]))
        return tuple(values)

    def _in_frame(self, slot: int, symbol: int) -> int:
        return slot * self._ue.ofdm.symbols_per_slot + symbol

    def _sequence(self, slot: int, position: int, symbol: int, group: int, k: Index) -> Complex:
        """Return r(m) of a CDM group on subcarriers k, in a symbol of the DMRS that starts at `position`."""
        if self._chosen_set is not None:
            own = self._low_papr(slot, position, self._chosen_set.shape[1]).astype(np.complex64)
            return own.take(self._indices[group, k], mode="wrap")
        ue, symbol = self._ue, self._in_frame(slot, symbol)
        seed = dmrs.sequence_seed(symbol, ue.scrambling_ids, ue.ports.n_scid, group, ue.dmrs.low_papr_r16)
        return _recent_sequence(seed, int(self._indices[:, -1].max()) + 1)[self._indices[group, k]]

    def _low_papr(self, slot: int, position: int, length: int) -> low_papr.Spectrum:
        """Return r(n) of TS 38.211 6.4.1.1.1.2, or what replaces it; both symbols of a pair share it."""
        ue, symbol = self._ue, self._in_frame(slot, position)
        rel16 = ue.dmrs.low_papr_r16 and ue.is_pi2bpsk
        scrambling_id = ue.scrambling_ids[ue.ports.n_scid]
        seed = symbol_seed(symbol, scrambling_id, ue.ports.n_scid)
        identity = scrambling_id if rel16 else ue.pusch_identity
        u, v = low_papr.group_and_number(identity, ue.dmrs.hopping, symbol, length)
        if self._chosen_set is not None:
            return self._chosen_set[u % len(self._chosen_set)]
        if ue.dmrs.sequence == "gold-pi2bpsk":
            return low_papr.gold_pi2bpsk(length, seed)
        return low_papr.type2(length, u, seed) if rel16 else low_papr.type1(length, u, v)

    def _pre_dft(self, slot: int, first_symbol: int) -> Complex:
        ue = self._ue
        assert ue.ptrs is not None
        values = ptrs.pre_dft_values(
            pre_dft_positions(ue),
            ue.ptrs.samples_per_group,
            self._in_frame(slot, first_symbol),
            ue.pusch_identity,
            ue.rnti,
        )
        boosted = ue.section.ptrs is not None and ue.section.ptrs.boost
        return values * np.float32(ptrs.pre_dft_amplitude(ue.schemes[0][0]) if boosted else 1)


def _check_reference(ue: UePlan) -> None:
    lowest = ue.experiment.carrier.first_crb + min(hop.prbs[0] for hops in ue.hops for hop in hops)
    if ue.dmrs.reference_crb > lowest and not ue.transform_precoding:
        raise InputError(
            f"{ue.dmrs_key('reference_crb')}: the sequence starts at CRB {ue.dmrs.reference_crb}, "
            f"but {ue.name} has PRBs from CRB {lowest}.\nUse 0, "
            "or for SIB1 the lowest CRB of CORESET 0."
        )
