"""What one UE sends or is sent. Subcarriers count within the carrier, and symbols within the slot."""

from dataclasses import dataclass
from functools import cached_property
from math import gcd
from typing import Literal

import numpy as np

from ota.arrays import Complex, Index, Mask
from ota.experiment.dmrs import DmrsSection
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.nr.coding.transport import TransportFormat
from ota.nr.dmrs import DmrsPattern, power_db
from ota.nr.modulation import DEFAULT_SHAPING
from ota.nr.ofdm import Numerology
from ota.nr.srs import SrsResource
from ota.plan.resolve.allocation import Hop
from ota.plan.resolve.port_rows import key_of
from ota.plan.resolve.ports import Ports
from ota.plan.resolve.precoding import Precoding
from ota.plan.resolve.ptrs import Ptrs


@dataclass(frozen=True, eq=False)
class Signal:
    """Values on the resource grid of one slot. Signals add up."""

    kind: Literal["data", "dmrs", "ptrs", "srs", "csi-rs", "ssb"]
    ports: range
    """Layers of a grant, which are then precoded; for a signal in `Plan.signals`, antennas."""
    elements: Index
    """symbol * carrier subcarriers + subcarrier, ascending."""
    values: Complex
    """[port, element]."""

    def cells(self, ofdm: Numerology) -> Mask:
        """Return what it touches, [symbol, PRB]."""
        cells = np.zeros((ofdm.symbols_per_slot, ofdm.prbs), bool)
        cells.flat[self.elements // 12] = True
        return cells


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
    time_cover: tuple[complex, complex]
    """w_t. It starts with 1, since any other first weight is put into `frequency_cover`."""
    code_length: int
    """Pilots after which all the frequency codes of the group repeat."""
    span: int
    """Subcarriers after which the comb and those codes repeat."""


@dataclass(frozen=True, eq=False, repr=False)
class UePlan:
    """One UE's keys with every default and signalled value resolved: what stays the same in every slot."""

    experiment: Experiment
    """Without its [channel] sections."""
    ofdm: Numerology
    index: int
    dmrs: DmrsSection
    pattern: DmrsPattern
    ports: Ports
    precoding: Precoding
    ptrs: Ptrs | None
    srs: SrsResource | None
    schemes: tuple[tuple[int, float], ...]
    """The modulation order and code rate of each codeword."""
    hops: tuple[tuple[Hop, ...], ...]
    """The allocation in even slots and in odd ones."""
    layers: tuple[Layer, ...]
    """Empty for a UE that only sounds."""
    antennas: range
    """The antennas that carry this UE: its own in the uplink, the base station's in the downlink."""
    precoder: Complex
    """[PRB of the carrier, antenna in `antennas`, layer]."""
    antenna_oscillators: tuple[int, ...]
    """For each of `antennas`, its coherent group, panel or TRP."""

    def __repr__(self) -> str:
        return f"<UePlan {self.name}: DMRS {self.pattern.name}, ports {list(self.ports.ports)}>"

    @property
    def name(self) -> str:
        return f"ue.{self.index}"

    @property
    def section(self) -> UeSection:
        return self.experiment.ue[self.index]

    @property
    def uplink(self) -> bool:
        return self.experiment.link == "uplink"

    @property
    def rnti(self) -> int:
        return self.experiment.rnti_of(self.index)

    @property
    def rank(self) -> int:
        return len(self.ports.ports)

    @property
    def cdm_groups(self) -> set[int]:
        return self.pattern.groups_of(self.ports.ports)

    @property
    def cdm_groups_without_data(self) -> int:
        return self.ports.cdm_groups_without_data

    @property
    def shared_cdm_groups(self) -> tuple[int, ...] | None:
        return self.ports.shared_cdm_groups

    @property
    def dmrs_length(self) -> int:
        return self.ports.length

    @property
    def dmrs_amplitude(self) -> float:
        """DMRS over data."""
        given = self.dmrs.power_db
        return float(10 ** ((power_db(self.cdm_groups_without_data) if given is None else given) / 20))

    @property
    def transform_precoding(self) -> bool:
        return self.section.transform_precoding

    @property
    def is_pi2bpsk(self) -> bool:
        return self.schemes[0][0] == 1

    @property
    def shaping(self) -> tuple[float, ...]:
        """Taps of the pi/2-BPSK filter, which data and DMRS share and the receiver sees as channel."""
        return DEFAULT_SHAPING if self.section.shaping is True else self.section.shaping or ()

    @property
    def scrambling_ids(self) -> tuple[int, int]:
        identities = self.dmrs.scrambling_ids or (self.experiment.carrier.cell_id,)
        return identities[0], identities[-1]

    @property
    def pusch_identity(self) -> int:
        identity = self.dmrs.pusch_identity
        return self.experiment.carrier.cell_id if identity is None else identity

    @property
    def dmrs_subcarriers(self) -> Index:
        """The carrier's subcarriers, counted from where r(0) sits."""
        first_prb = self.experiment.carrier.first_crb - self.dmrs.reference_crb
        return np.arange(self.ofdm.subcarriers) + (0 if self.transform_precoding else 12 * first_prb)

    @cached_property
    def combs(self) -> Mask:
        """Where each CDM group lies, [group, subcarrier]."""
        return self.pattern.occupied(self.dmrs_subcarriers)

    @cached_property
    def port_patterns(self) -> dict[int, PortPattern]:
        """Every port that this DMRS design and length offer, the UE's own and those others might use."""
        indices, patterns = self.pattern.sequence_indices(self.dmrs_subcarriers), {}
        for port in self.pattern.ports(self.dmrs_length):
            code = self.pattern.codes[port]
            cover = np.array(code.frequency, np.complex64).take(indices[code.cdm_group], mode="wrap")
            cover *= self.combs[code.cdm_group] * np.complex64(code.time[0])
            time_cover = 1, code.time[1] / code.time[0]
            length, comb = self.pattern.code_length(code.cdm_group), self.pattern.combs[code.cdm_group]
            span = self.pattern.period * length // gcd(length, len(comb))
            patterns[port] = PortPattern(code.cdm_group, cover, time_cover, length, span)
        return patterns

    def dmrs_key(self, name: str) -> str:
        """Return a DMRS key's full name, in the section that sets it for this UE."""
        return key_of(self.experiment, self.index, name)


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
