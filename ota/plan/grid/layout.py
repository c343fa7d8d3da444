"""Lay DMRS, PTRS and data over an allocation, and size the transport blocks that fill it."""

from collections.abc import Sequence

import numpy as np

from ota.arrays import Index, Mask
from ota.errors import InputError
from ota.nr import dmrs, ptrs
from ota.nr.coding.transport import TransportFormat, limited_buffer_size, transport_block_size
from ota.plan.frame import SsBlock
from ota.plan.grant import Codeword, Layout, Part, PtrsPort
from ota.plan.harq import RV_SEQUENCE
from ota.plan.resolve.allocation import Hop, prb_runs
from ota.plan.resolve.ue import UeSetup

_DOWNLINK_BUFFER_LAYERS = 4


def build_layout(setup: UeSetup, hops: Sequence[Hop], blocks: Sequence[SsBlock]) -> Layout:
    """Return the geometry of a grant in a slot that has these SS blocks."""
    ofdm = setup.ofdm
    dmrs_symbols = tuple(
        position + offset
        for hop in hops
        for position in hop.dmrs_positions
        for offset in range(setup.ports.length)
    )
    free = np.zeros((ofdm.symbols_per_slot, ofdm.subcarriers), bool)
    for hop in hops:
        free[hop.symbols.start : hop.symbols.stop, subcarriers_of(hop.prbs)] = True
    groups = dmrs.subcarrier_groups(setup.dmrs.type, np.arange(ofdm.subcarriers))
    free[list(dmrs_symbols)] &= groups >= setup.ports.cdm_groups_without_data
    # xOverhead alone stands for PTRS and SS blocks in the block's size (TS 38.214 5.1.3.2).
    res_per_prb = int(free.sum()) // len(hops[0].prbs) - setup.section.overhead
    for block in blocks:
        free[block.symbols.start : block.symbols.stop, 12 * block.prbs.start : 12 * block.prbs.stop] = False
    ptrs_ports = _ptrs_ports(setup, hops, dmrs_symbols, free)
    for port in ptrs_ports:
        free.flat[port.elements] = False
    return Layout(
        _parts(setup, hops), dmrs_symbols, ptrs_ports, _codewords(setup, hops[0], free, res_per_prb)
    )


def subcarriers_of(prbs: Sequence[int]) -> Index:
    return (12 * np.array(prbs, int)[:, None] + np.arange(12)).ravel()


def _parts(setup: UeSetup, hops: Sequence[Hop]) -> tuple[Part, ...]:
    prg_size, first_crb = setup.precoding.prg_size, setup.experiment.carrier.first_crb
    parts = [
        Part(hop.symbols, range(12 * run.start, 12 * run.stop), hop.dmrs_positions)
        for hop in hops
        for share in hop.shares
        for run in prb_runs(share, prg_size, first_crb)
    ]
    return tuple(sorted(parts, key=lambda part: (part.symbols.start, part.subcarriers.start)))


def _ptrs_ports(
    setup: UeSetup, hops: Sequence[Hop], dmrs_symbols: tuple[int, ...], free: Mask
) -> tuple[PtrsPort, ...]:
    if setup.ptrs is None:
        return ()
    symbols = ptrs.symbols(setup.experiment.symbols_of(setup.index), dmrs_symbols, setup.ptrs.time_density)
    ports = []
    for sent in setup.ptrs.ports:
        wanted = np.zeros_like(free)
        for hop in hops:
            rows = np.array([symbol for symbol in symbols if symbol in hop.symbols], int)
            wanted[rows[:, None], _ptrs_subcarriers(setup, hop, sent.subcarrier)] = True
        elements = np.flatnonzero(wanted & free)
        if elements.size:
            ports.append(PtrsPort(sent.port, sent.layer, elements))
    return tuple(ports)


def _ptrs_subcarriers(setup: UeSetup, hop: Hop, subcarrier_in_prb: int) -> Index:
    assert setup.ptrs is not None
    if setup.section.transform_precoding:
        return 12 * hop.prbs[0] + pre_dft_positions(setup)
    density = setup.ptrs.frequency_density
    prbs = [prb for share in hop.shares for prb in ptrs.prbs(share, density, setup.rnti)]
    return 12 * np.array(prbs, int) + subcarrier_in_prb


def pre_dft_positions(setup: UeSetup) -> Index:
    """Return where PTRS lies among the inputs of the UE's DFT."""
    assert setup.ptrs is not None
    size = 12 * len(setup.experiment.prbs_of(setup.index))
    groups, samples = setup.ptrs.groups, setup.ptrs.samples_per_group
    positions = ptrs.pre_dft_positions(size, groups, samples)
    if (np.diff(positions) <= 0).any():
        raise InputError(
            f"ue.{setup.index}.ptrs.groups: {groups} groups of {samples} samples overlap in a DFT of {size} "
            "(TS 38.211 6.4.1.2.2.2).\nUse fewer groups or samples, or more PRBs."
        )
    return positions


def _codewords(setup: UeSetup, hop: Hop, free: Mask, res_per_prb: int) -> tuple[Codeword, ...]:
    elements, rvs = np.flatnonzero(free), setup.ports.rv
    if setup.section.multi_trp == "fdm-b":
        # Each TRP sends the whole block, sized for the first one's PRBs (TS 38.214 5.1.2.3, 5.1.3.2).
        if len(rvs) > 1:
            raise InputError(
                f"ue.{setup.index}.multi_trp: FDM scheme B repeats one transport block (TS 38.214 5.1.2.3).\n"
                "Use one or two layers."
            )
        prb = elements % setup.ofdm.subcarriers // 12
        next_rv = RV_SEQUENCE[(RV_SEQUENCE.index(rvs[0]) + 1) % 4]
        return tuple(
            _codeword(setup, trp, 0, elements[np.isin(prb, share)], rv, res_per_prb, len(hop.shares[0]))
            for trp, (share, rv) in enumerate(zip(hop.shares, (rvs[0], next_rv), strict=True))
        )
    return tuple(_codeword(setup, q, q, elements, rv, res_per_prb, len(hop.prbs)) for q, rv in enumerate(rvs))


def _codeword(
    setup: UeSetup, index: int, q: int, elements: Index, rv: int, res_per_prb: int, prbs: int
) -> Codeword:
    if res_per_prb <= 0 or not elements.size:
        raise InputError(
            f"ue.{setup.index}.symbols: reference signals and overhead leave no room for data.\n"
            "Use more symbols, or fewer CDM groups without data."
        )
    first = setup.ports.layer_codewords.index(q)
    layers = range(first, first + setup.ports.layer_codewords.count(q))
    order, rate = setup.schemes[q]
    size = transport_block_size(res_per_prb, prbs, rate, order, len(layers))
    transport = TransportFormat(
        size, rate, order, len(layers), len(elements) * len(layers) * order, _buffer_size(setup)
    )
    identity = setup.section.data_scrambling_id
    if identity is None:
        identity = setup.experiment.carrier.cell_id
    return Codeword(index, layers, elements, transport, rv, setup.rnti * 2**15 + q * 2**14 + identity, q)


def _buffer_size(setup: UeSetup) -> int | None:
    section, downlink = setup.section, setup.experiment.link == "downlink"
    if not (downlink if section.limited_buffer is None else section.limited_buffer):
        return None
    configured = section.precoding.max_rank if section.precoding else None
    layers = configured or (_DOWNLINK_BUFFER_LAYERS if downlink else len(setup.ports.ports))
    return limited_buffer_size(setup.ofdm.prbs, layers, section.mcs_table)
