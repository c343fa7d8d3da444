"""What the receiver reports. Per-port arrays follow `Plan.received_layers`."""

import math
from dataclasses import dataclass
from typing import Literal

from ota.arrays import Complex, Real
from ota.plan.resolve.adaptive import UeGrant


@dataclass(frozen=True, slots=True)
class BlockResult:
    """One attempt to decode a transport block."""

    ue: int
    codeword: int
    crc_ok: bool
    sha256: str
    """Of the packed transport block as decoded."""
    size: int
    """Payload bits."""
    bit_errors: int | None
    """Against the sent payload; None when the payload is not ours."""
    transmission: int
    """0 for a first transmission."""
    final: bool
    """No retransmission follows: the block passed, or this was its last try."""


@dataclass(frozen=True, slots=True)
class SlotDetail:
    """The bulky part of a result, kept for every Nth slot."""

    h: Complex
    """[rx, port, DMRS position, subcarrier of the carrier]; NaN where a port is not sent.

    It is the gain from a unit-power data symbol to the FFT output, with the slot taken to begin at
    `start_sample` and sample n turned by exp(-2j pi cfo_hz (n - start_sample) / rate).
    A double DMRS gives the mean over its two symbols.
    """
    dmrs_positions: tuple[int, ...]
    grid_power: Real
    """Received power, mean over antennas, [symbol, subcarrier]."""
    constellation: Complex
    """Equalized data symbols spread evenly over the slot, [port, point]."""
    leakage: Real | None
    """Power of sent layer j in equalized layer i, [i, j]; None unless the sent symbols are known."""
    noise_power: Real
    """Per resource element, [rx]."""
    co_scheduled_ports: tuple[int, ...] = ()
    """Other UEs' ports that were suppressed."""
    pilots: Complex | None = None
    """The received DMRS symbols, [rx, DMRS symbol, subcarrier], referred to time and CFO as `h` is."""


@dataclass(frozen=True, slots=True)
class Sounding:
    """The channel of each antenna, from one slot. Ports follow `Plan.srs_ports`, or are the CSI-RS's."""

    slot: int
    start_sample: int
    cfo_hz: float
    h: Complex
    """[rx, port, subcarrier of the carrier], NaN where a port was not sounded in this slot.

    It is the gain from unit power on the antenna, referred to time and CFO as `SlotDetail.h` is.
    """
    noise_power: Real
    """Per resource element, [rx]."""
    error_power: Real
    """The mean square error of h that the estimator expects, [port]."""


@dataclass(slots=True)
class SlotResult:
    """One slot that was found."""

    slot: int
    """Number in the frame."""
    start_sample: int
    cfo_hz: float
    clock_ppm: float
    """How much faster the receiver's sample clock runs than the transmitter's; NaN until known."""
    timing_offset: float
    """Samples by which the slot lies later than nominal timing since the lock predicts."""
    noise_power: float
    evm_reference: Literal["sent", "nearest"]
    evm_percent: float
    """Root mean square over the ports. NaN with fewer antennas than layers, which only sounds them."""
    port_evm_percent: Real
    port_sinr_db: Real
    """After the equalizer, from the estimated channel and noise. When sounding, power over noise."""
    port_power_db: Real
    """Mean of |h|^2 over antennas and subcarriers."""
    port_delay_s: Real
    """Mean delay after `start_sample`."""
    blocks: tuple[BlockResult, ...] = ()
    detail: SlotDetail | None = None
    carrier_leakage_dbc: float = math.nan
    """The tone removed from the carrier's centre, over the signal's power; NaN if none shows above the noise.

    With no CFO it includes the receiver's DC, from which it cannot be told.
    """
    residual_db: float = 0.0
    """The channel estimator's residual over the noise in it; above 0, part of the channel is not modelled."""
    port_isi_db: Real | None = None
    """ISI from paths that the cyclic prefix does not cover, over the port's power."""
    soundings: tuple[Sounding, ...] = ()
    """Of this slot, and of any since the last result that held only an SRS."""
    grants: tuple[UeGrant, ...] = ()
    """In a closed loop. Layers that they leave out are NaN in every array."""
    feedback: SlotDetail | None = None
    """The detail of a slot from whose DMRS an MCS is to be chosen, whether or not it is kept."""


EventKind = Literal["silence", "timing-jump", "gain-step", "interference"]


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened to the stream."""

    kind: EventKind
    start_sample: int
    """Start of the first slot that it touched."""
    message: str


@dataclass(frozen=True, slots=True)
class StreamReport:
    """What the receiver has noticed so far, beyond its slots' results."""

    slots_missing: int = 0
    """Scheduled slots in which no signal was found. With our own payload they also count as lost."""
    events: tuple[Event, ...] = ()
    """The first hundred, in the order of the stream."""
    events_omitted: int = 0
    warnings: tuple[str, ...] = ()
    rate_error_ppm: float = 0.0
    """How much faster the samples came than the plan says, if that is more than a crystal's error."""
