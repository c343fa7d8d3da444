"""The values of a UE's DMRS and PTRS in each slot."""

from collections.abc import Hashable, Sequence
from functools import lru_cache

import numpy as np

from ota.arrays import Complex, Index
from ota.errors import InputError
from ota.nr import dmrs, low_papr, ptrs
from ota.nr.sequences import gold_qpsk, symbol_seed
from ota.plan.grant import Layout, PortPattern
from ota.plan.grid.layout import pre_dft_positions, subcarriers_of
from ota.plan.grid.sequence_sets import sequence_set
from ota.plan.resolve.allocation import Hop
from ota.plan.resolve.ue import UeSetup

_recent_sequence = lru_cache(maxsize=16)(gold_qpsk)


class Pilots:
    """The reference signals of one UE."""

    def __init__(self, setup: UeSetup, shared: dict[Hashable, Complex]) -> None:
        """`shared` holds the DMRS made so far: paired UEs mostly have the same, and need one copy."""
        self._setup = setup
        self._shared = shared
        k = np.arange(setup.ofdm.subcarriers)
        self._groups = dmrs.subcarrier_groups(setup.dmrs.type, k)
        self._indices = dmrs.sequence_indices(setup.dmrs.type, k + _reference_offset(setup))
        self._chosen_set = sequence_set(setup) if setup.section.transform_precoding else None

    def port_patterns(self) -> dict[int, PortPattern]:
        setup, patterns = self._setup, {}
        for port in dmrs.ports_of(setup.dmrs.type, setup.ports.length):
            code = dmrs.cover_code(setup.experiment.link, setup.dmrs.type, port)
            cover = np.array(code.frequency, np.complex64)[self._indices % 4] * (
                self._groups == code.cdm_group
            )
            patterns[port] = PortPattern(
                code.cdm_group, cover, code.time, 4 if dmrs.is_enhanced(setup.dmrs.type) else 2
            )
        return patterns

    def dmrs(self, slot: int, hops: Sequence[Hop]) -> Complex:
        """Return `Grant.dmrs_sequence`."""
        setup, ports = self._setup, self._setup.ports
        signalled = ports.length, ports.n_scid, ports.cdm_groups_without_data
        key = slot, tuple(hops), setup.dmrs, signalled, setup.section.transform_precoding, setup.is_pi2bpsk
        if key not in self._shared:
            self._shared[key] = self._dmrs(slot, hops)
        return self._shared[key]

    def _dmrs(self, slot: int, hops: Sequence[Hop]) -> Complex:
        setup, rows = self._setup, []
        for hop in hops:
            k = subcarriers_of(hop.prbs)
            for position in hop.dmrs_positions:
                for symbol in range(position, position + setup.ports.length):
                    row = np.zeros((dmrs.cdm_group_count(setup.dmrs.type), len(self._groups)), np.complex64)
                    if setup.section.transform_precoding:
                        row[self._groups[k], k] = self._low_papr(slot, position, len(k) // 2).repeat(2)
                    else:
                        row[self._groups[k], k] = self._gold(slot, symbol, k)
                    rows.append(row)
        return np.stack(rows, axis=1) * np.float32(dmrs.amplitude(setup.ports.cdm_groups_without_data))

    def ptrs(self, slot: int, hops: Sequence[Hop], layout: Layout) -> tuple[Complex, ...]:
        """Return `Grant.ptrs_values`."""
        setup, values = self._setup, []
        amplitudes = {sent.port: sent.amplitude for sent in setup.ptrs.ports} if setup.ptrs else {}
        for port in layout.ptrs:
            symbols, k = np.divmod(port.elements, setup.ofdm.subcarriers)
            if setup.section.transform_precoding:
                raw = np.resize(self._pre_dft(slot, int(symbols[0])), len(k))
            else:
                # Each hop repeats what its first DMRS has on the same subcarrier, with no cover code.
                raw = np.concatenate(
                    [
                        self._gold(slot, hop.dmrs_positions[0], k[np.isin(symbols, hop.symbols)])
                        for hop in hops
                    ]
                )
            values.append(raw * np.float32(amplitudes[port.port]))
        return tuple(values)

    def _in_frame(self, slot: int, symbol: int) -> int:
        return slot * self._setup.ofdm.symbols_per_slot + symbol

    def _gold(self, slot: int, symbol: int, k: Index) -> Complex:
        """Return r(m) on subcarriers k, each from the sequence of its CDM group."""
        setup, length = self._setup, int(self._indices[-1]) + 1
        values = np.empty(len(k), np.complex64)
        for group in range(dmrs.cdm_group_count(setup.dmrs.type)):
            seed = dmrs.sequence_seed(
                self._in_frame(slot, symbol),
                setup.scrambling_ids,
                setup.ports.n_scid,
                group,
                setup.dmrs.low_papr_r16,
            )
            own = self._groups[k] == group
            values[own] = _recent_sequence(seed, length)[self._indices[k[own]]]
        return values

    def _low_papr(self, slot: int, position: int, length: int) -> low_papr.Spectrum:
        """Return r(n) of TS 38.211 6.4.1.1.1.2, or what replaces it; both symbols of a pair share it."""
        setup, symbol = self._setup, self._in_frame(slot, position)
        rel16 = setup.dmrs.low_papr_r16 and setup.is_pi2bpsk
        scrambling_id = setup.scrambling_ids[setup.ports.n_scid]
        seed = symbol_seed(symbol, scrambling_id, setup.ports.n_scid)
        identity = scrambling_id if rel16 else setup.pusch_identity
        u, v = low_papr.group_and_number(identity, setup.dmrs.hopping, symbol, length)
        if self._chosen_set is not None:
            return self._chosen_set[u % len(self._chosen_set)]
        if setup.dmrs.sequence == "gold-pi2bpsk":
            return low_papr.gold_pi2bpsk(length, seed)
        return low_papr.type2(length, u, seed) if rel16 else low_papr.type1(length, u, v)

    def _pre_dft(self, slot: int, first_symbol: int) -> Complex:
        setup = self._setup
        assert setup.ptrs is not None
        values = ptrs.pre_dft_values(
            pre_dft_positions(setup),
            setup.ptrs.samples_per_group,
            self._in_frame(slot, first_symbol),
            setup.pusch_identity,
            setup.rnti,
        )
        boosted = setup.section.ptrs is not None and setup.section.ptrs.boost
        return values * np.float32(ptrs.pre_dft_amplitude(setup.schemes[0][0]) if boosted else 1)


def _reference_offset(setup: UeSetup) -> int:
    """Return the carrier's first subcarrier, counted from where r(0) sits."""
    if setup.section.transform_precoding:
        return 0
    first_crb = setup.experiment.carrier.first_crb
    lowest = first_crb + min(hop.prbs[0] for hops in setup.hops for hop in hops)
    if setup.dmrs.reference_crb > lowest:
        raise InputError(
            f"{setup.dmrs_key('reference_crb')}: the sequence starts at CRB {setup.dmrs.reference_crb}, "
            f"but ue.{setup.index} has PRBs from CRB {lowest}.\nUse 0, "
            "or for SIB1 the lowest CRB of CORESET 0."
        )
    return 12 * (first_crb - setup.dmrs.reference_crb)
