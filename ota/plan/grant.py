"""What one UE sends or is sent. Subcarriers count within the carrier, and symbols within the slot."""

from collections.abc import Mapping
from dataclasses import dataclass

from ota.arrays import Complex, Index
from ota.nr.coding.transport import TransportFormat


@dataclass(frozen=True)
class Layer:
    """Where one layer goes."""

    ue: int
    layer: int
    """Position among the UE's layers."""
    port: int
    """DMRS port, counted from 0 on both links."""
    cdm_group: int
    codeword: int
    ptrs_port: int | None
    """The PTRS port whose phase this layer shares; None without PTRS."""


@dataclass(frozen=True, eq=False)
class PortPattern:
    """The cover code of a DMRS port, laid over the carrier."""

    cdm_group: int
    frequency_cover: Complex
    """w_f on the group's subcarriers and 0 on the others, [subcarrier]."""
    time_cover: tuple[int, int]
    code_length: int
    """Pilots that one frequency code spans: 2, or 4 with enhanced DMRS."""


@dataclass(frozen=True, eq=False)
class UePlan:
    """What stays the same for a UE in every slot."""

    index: int
    layers: tuple[Layer, ...]
    antennas: range
    """The antennas that carry this UE: its own in the uplink, the base station's in the downlink."""
    precoder: Complex
    """[PRB of the carrier, antenna in `antennas`, layer]."""
    antenna_oscillators: tuple[int, ...]
    """For each of `antennas`, its coherent group, panel or TRP."""
    port_patterns: Mapping[int, PortPattern]
    """Every port that this DMRS type and length offer, the UE's own and those others might use."""
    dmrs_length: int
    dmrs_amplitude: float
    """DMRS over data."""
    cdm_groups_without_data: int
    shared_cdm_groups: tuple[int, ...] | None
    """Groups in which signalling says another UE may be; None when it does not say."""
    transform_precoding: bool
    shaping: tuple[float, ...] = ()
    """Taps of the pi/2-BPSK spectral shaping, which data and DMRS share and the receiver sees as channel."""


@dataclass(frozen=True)
class Part:
    """A rectangle of an allocation over which the channel is continuous.

    Each hop, run of adjacent PRBs, precoding group and TRP's share is a part of its own.
    """

    symbols: range
    subcarriers: range
    dmrs_positions: tuple[int, ...]
    """The first symbol of each single or double DMRS."""


@dataclass(frozen=True, eq=False)
class PtrsPort:
    """Where a PTRS port is sent."""

    port: int
    layer: int
    """The layer that carries it."""
    elements: Index
    """symbol * carrier subcarriers + subcarrier, ascending; before the DFT with transform precoding."""


@dataclass(frozen=True, eq=False)
class Codeword:
    """One codeword and the resources that it fills."""

    index: int
    layers: range
    elements: Index
    """As in `PtrsPort`, in mapping order. Layer a of v takes symbol v*i + a at elements[i]."""
    transport: TransportFormat
    rv: int
    scrambling_seed: int
    """c_init of TS 38.211 6.3.1.1 and 7.3.1.1."""
    transport_block: int
    """Equal for the two codewords of FDM scheme B, which carry one block."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The geometry of a grant. Slots with the same geometry share one object."""

    parts: tuple[Part, ...]
    dmrs_symbols: tuple[int, ...]
    """Every symbol with DMRS, ascending."""
    ptrs: tuple[PtrsPort, ...]
    codewords: tuple[Codeword, ...]


@dataclass(frozen=True, eq=False)
class Grant:
    """One UE in one slot."""

    ue: UePlan
    slot: int
    layout: Layout
    dmrs_sequence: Complex
    """beta * r before any cover code, [CDM group, DMRS symbol, subcarrier]; 0 where none is sent."""
    ptrs_values: tuple[Complex, ...]
    """For each of `layout.ptrs`, the value on each element."""
