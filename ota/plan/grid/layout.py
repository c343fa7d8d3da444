"""Lay DMRS, PTRS and data over an allocation, and size the transport blocks that fill it."""

from collections.abc import Sequence

import numpy as np

from ota.arrays import Index, Mask
from ota.errors import InputError
from ota.nr import ptrs
from ota.nr.coding.transport import TransportFormat, limited_buffer_size, transport_block_size
from ota.nr.ptrs_signalling import is_too_short
from ota.plan.grant import Codeword, Layout, Part, PtrsPort, UePlan
from ota.plan.harq import RV_SEQUENCE
from ota.plan.resolve.allocation import Hop, prb_runs

_DOWNLINK_BUFFER_LAYERS = 4


def build_layout(ue: UePlan, hops: Sequence[Hop], reserved: Mask) -> Layout:
    """Return the geometry of a grant that keeps clear of the `reserved` cells, [symbol, PRB]."""
    ofdm = ue.ofdm
    dmrs_symbols = tuple(
        position + offset
        for hop in hops
        for position in hop.dmrs_positions
        for offset in range(ue.ports.length)
    )
    free = np.zeros((ofdm.symbols_per_slot, ofdm.subcarriers), bool)
    for hop in hops:
        free[hop.symbols.start : hop.symbols.stop, subcarriers_of(hop.prbs)] = True
    free[list(dmrs_symbols)] &= ~ue.combs[: ue.cdm_groups_without_data].any(axis=0)
    # xOverhead alone stands for PTRS and SS blocks in the block's size (TS 38.214 5.1.3.2).
    res_per_prb = int(free.sum()) // len(hops[0].prbs) - ue.section.overhead
    free &= ~reserved.repeat(12, axis=1)
    ptrs_ports = _ptrs_ports(ue, hops, dmrs_symbols, free)
    for port in ptrs_ports:
        free.flat[port.elements] = False
    return Layout(_parts(ue, hops), dmrs_symbols, ptrs_ports, _codewords(ue, hops[0], free, res_per_prb))


def subcarriers_of(prbs: Sequence[int]) -> Index:
    return (12 * np.array(prbs, int)[:, None] + np.arange(12)).ravel()


def _parts(ue: UePlan, hops: Sequence[Hop]) -> tuple[Part, ...]:
    prg_size, first_crb = ue.precoding.prg_size, ue.experiment.carrier.first_crb
    parts = [
        Part(hop.symbols, range(12 * run.start, 12 * run.stop), hop.dmrs_positions)
        for hop in hops
        for share in hop.shares
        for run in prb_runs(share, prg_size, first_crb)
    ]
    return tuple(sorted(parts, key=lambda part: (part.symbols.start, part.subcarriers.start)))


def _ptrs_ports(
    ue: UePlan, hops: Sequence[Hop], dmrs_symbols: tuple[int, ...], free: Mask
) -> tuple[PtrsPort, ...]:
    allocation = range(hops[0].symbols.start, hops[-1].symbols.stop)
    if ue.ptrs is None or (
        not ue.transform_precoding and is_too_short(ue.uplink, len(allocation), ue.ptrs.time_density)
    ):
        return ()
    symbols = ptrs.symbols(allocation, dmrs_symbols, ue.ptrs.time_density)
    ports = []
    for sent in ue.ptrs.ports:
        wanted = np.zeros_like(free)
        for hop in hops:
            rows = np.array([symbol for symbol in symbols if symbol in hop.symbols], int)
            wanted[rows[:, None], _ptrs_subcarriers(ue, hop, sent.subcarrier)] = True
        elements = np.flatnonzero(wanted & free)
        if elements.size:
            ports.append(PtrsPort(sent.port, sent.layer, elements))
    return tuple(ports)


def _ptrs_subcarriers(ue: UePlan, hop: Hop, subcarrier_in_prb: int) -> Index:
    assert ue.ptrs is not None
    if ue.transform_precoding:
        return 12 * hop.prbs[0] + pre_dft_positions(ue)
    density = ue.ptrs.frequency_density
    prbs = [prb for share in hop.shares for prb in ptrs.prbs(share, density, ue.rnti)]
    return 12 * np.array(prbs, int) + subcarrier_in_prb


def pre_dft_positions(ue: UePlan) -> Index:
    """Return where PTRS lies among the inputs of the UE's DFT."""
    assert ue.ptrs is not None
    size = 12 * len(ue.experiment.prbs_of(ue.index))
    groups, samples = ue.ptrs.groups, ue.ptrs.samples_per_group
    positions = ptrs.pre_dft_positions(size, groups, samples)
    if (np.diff(positions) <= 0).any():
        raise InputError(
            f"{ue.name}.ptrs.groups: {groups} groups of {samples} samples overlap in a DFT of {size} "
            "(TS 38.211 6.4.1.2.2.2).\nUse fewer groups or samples, or more PRBs."
        )
    return positions


def _codewords(ue: UePlan, hop: Hop, free: Mask, res_per_prb: int) -> tuple[Codeword, ...]:
    elements, rvs = np.flatnonzero(free), ue.ports.rv
    if ue.section.multi_trp == "fdm-b":
        # Each TRP sends the whole block, sized for the first one's PRBs (TS 38.214 5.1.2.3, 5.1.3.2).
        if len(rvs) > 1:
            raise InputError(
                f"{ue.name}.multi_trp: FDM scheme B repeats one transport block (TS 38.214 5.1.2.3).\n"
                "Use one or two layers."
            )
        prb = elements % ue.ofdm.subcarriers // 12
        next_rv = RV_SEQUENCE[(RV_SEQUENCE.index(rvs[0]) + 1) % 4]
        return tuple(
            _codeword(ue, trp, 0, elements[np.isin(prb, share)], rv, res_per_prb, len(hop.shares[0]))
            for trp, (share, rv) in enumerate(zip(hop.shares, (rvs[0], next_rv), strict=True))
        )
    return tuple(_codeword(ue, q, q, elements, rv, res_per_prb, len(hop.prbs)) for q, rv in enumerate(rvs))


def _codeword(
    ue: UePlan, index: int, q: int, elements: Index, rv: int, res_per_prb: int, prbs: int
) -> Codeword:
    if res_per_prb <= 0 or not elements.size:
        raise InputError(
            f"{ue.name}.symbols: reference signals and overhead leave no room for data.\n"
            "Use more symbols, or fewer CDM groups without data."
        )
    first = ue.ports.layer_codewords.index(q)
    layers = range(first, first + ue.ports.layer_codewords.count(q))
    order, rate = ue.schemes[q]
    size = transport_block_size(res_per_prb, prbs, rate, order, len(layers))
    transport = TransportFormat(
        size, rate, order, len(layers), len(elements) * len(layers) * order, _buffer_size(ue)
    )
    identity = ue.section.data_scrambling_id
    if identity is None:
        identity = ue.experiment.carrier.cell_id
    return Codeword(index, layers, elements, transport, rv, ue.rnti * 2**15 + q * 2**14 + identity, q)


def _buffer_size(ue: UePlan) -> int | None:
    section, downlink = ue.section, ue.experiment.link == "downlink"
    if not (downlink if section.limited_buffer is None else section.limited_buffer):
        return None
    configured = section.precoding.max_rank if section.precoding else None
    layers = configured or (_DOWNLINK_BUFFER_LAYERS if downlink else len(ue.ports.ports))
    return limited_buffer_size(ue.ofdm.prbs, layers, section.mcs_table)
