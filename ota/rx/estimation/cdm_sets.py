"""Sorting a slot's DMRS ports into CDM sets: ports that share pilots, and so are estimated jointly."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ota.arrays import Complex, Index
from ota.plan.frame import Plan
from ota.plan.grant import Grant, Part, PortPattern
from ota.rx.estimation.delay_window import DelayWindow, delay_windows

_WIDEST_SEGMENT = 12 * 70
"""Subcarriers filtered at once, which keeps the cost in proportion to the bandwidth."""


@dataclass(frozen=True)
class Row:
    """A port whose channel is estimated: a known layer, or one that another UE may be using."""

    ue: int
    """The UE whose grant describes it."""
    port: int
    known: bool
    oscillator: int
    """Rows with the same number share their phase."""


@dataclass(frozen=True, eq=False)
class CdmSet:
    """Ports with one CDM group, sequence and TD-OCC, over segments that all look the same."""

    rows: Index
    covers: Complex
    """FD-OCC, [port, pilot]."""
    subcarriers: Index
    """Of the pilots, from a segment's first subcarrier."""
    width: int
    starts: Index
    """Each segment's first subcarrier."""
    positions: tuple[int, ...]
    time_cover: Complex
    """TD-OCC, [symbol of a position]."""
    code_length: int
    """Pilots after which the comb and every FD-OCC repeat."""
    elements: Index
    """symbol * FFT size + subcarrier, [symbol of a position, position, segment, pilot]."""
    sequences: Complex
    """What is sent on them before the FD-OCC, [slot in frame, ...as `elements`]."""
    power: float
    """Of those values."""
    window: DelayWindow
    wide_window: DelayWindow
    span: int
    """Subcarriers after which the comb and the FD-OCCs of all ports of the design repeat."""
    cp: float
    """In units of 1 / subcarrier spacing, as is the next."""
    shaping: float
    """How far spectral shaping spreads each path either way."""

    @property
    def times(self) -> tuple[float, ...]:
        """The middle of each position, in symbols."""
        return tuple(position + (len(self.time_cover) - 1) / 2 for position in self.positions)

    @property
    def area(self) -> int:
        """The number of channel values estimated for each port."""
        return self.width * len(self.starts) * len(self.positions)

    @property
    def noise_gain(self) -> float:
        """The noise variance of an LS estimate over that of a resource element."""
        return 1 / (self.power * len(self.time_cover))


def estimated_rows(plan: Plan) -> tuple[Row, ...]:
    """Return the known layers in order, then the ports that other UEs may use."""
    oscillators: dict[tuple[int, int | None], int] = {}
    rows = [
        Row(layer.ue, layer.port, True, oscillators.setdefault((layer.ue, layer.ptrs_port), len(oscillators)))
        for layer in plan.received_layers
    ]
    receiver = plan.experiment.receiver
    if receiver.ue is None or receiver.co_scheduled == "ignore":
        return tuple(rows)
    ue = plan.ues[receiver.ue]
    groups = {layer.cdm_group for layer in ue.layers} | set(ue.shared_cdm_groups or ())
    spare = (group for group in range(ue.pattern.cdm_groups) if group not in groups)
    while len(groups) < ue.cdm_groups_without_data:
        groups.add(next(spare))
    if receiver.co_scheduled == "flags" and ue.shared_cdm_groups is not None:
        groups = set(ue.shared_cdm_groups)
    own = {layer.port for layer in ue.layers}
    others = [
        port for port, pattern in ue.port_patterns.items() if pattern.cdm_group in groups and port not in own
    ]
    return (*rows, *(Row(ue.index, port, False, len(oscillators)) for port in others))


@dataclass
class _Member:
    row: int
    ue: int
    pattern: PortPattern
    cover: Complex


def find_cdm_sets(plan: Plan, rows: tuple[Row, ...], slots: list[int]) -> list[CdmSet]:
    """Return the CDM sets of `slots`, which have the same layouts."""
    grants: dict[int, list[Grant]] = {grant.ue.index: [] for grant in plan.received_grants(slots[0])}
    for slot in slots:
        for grant in plan.received_grants(slot):
            grants[grant.ue.index].append(grant)
    sharers: dict[tuple[tuple[int, ...], bytes, tuple[complex, ...]], list[tuple[int, Part]]] = {}
    for index, row in enumerate(rows):
        for grant in grants.get(row.ue, [])[:1]:
            pattern, length = grant.ue.port_patterns[row.port], grant.ue.dmrs_length
            comb = (pattern.frequency_cover != 0).tobytes()
            for part in grant.layout.parts:
                key = part.dmrs_positions, comb, pattern.time_cover[:length]
                sharers.setdefault(key, []).append((index, part))

    found: dict[tuple[object, ...], tuple[list[_Member], tuple[int, ...], int, list[int]]] = {}
    for (positions, *_), parts in sharers.items():
        edges = sorted(
            {edge for _, part in parts for edge in (part.subcarriers.start, part.subcarriers.stop)}
        )
        spans = (grants[rows[index].ue][0].ue.port_patterns[rows[index].port].span for index, _ in parts)
        repeat = math.lcm(24, *spans)
        for segment in (segment for span in pairwise(edges) for segment in segments(*span, repeat)):
            present = [index for index, part in parts if segment.start in part.subcarriers]
            for members in _by_sequence(rows, present, grants, positions, segment):
                comb = (members[0].pattern.frequency_cover[segment.start : segment.stop] != 0).tobytes()
                shape = (positions, comb, *((each.row, each.cover.round(4).tobytes()) for each in members))
                found.setdefault(shape, (members, positions, len(segment), []))[3].append(segment.start)
    return [_cdm_set(plan, grants[each[0][0].ue], *each) for each in found.values()]


def segments(start: int, stop: int, repeat: int) -> list[range]:
    """Cover a span with equal segments, a multiple of `repeat` subcarriers apart."""
    count = -(-(stop - start) // _WIDEST_SEGMENT)
    stride = repeat * ((stop - start) // repeat // count)
    if count == 1 or not stride:
        return [range(start, stop)]
    width = stop - start - (count - 1) * stride
    return [range(first, first + width) for first in range(start, start + count * stride, stride)]


def _sequence(grants: list[Grant], group: int, symbols: list[int], subcarriers: Index) -> Complex:
    """Return [grant, symbol, *subcarriers]."""
    chosen = [grants[0].layout.dmrs_symbols.index(symbol) for symbol in symbols]
    return np.array([grant.dmrs_sequence[group, chosen][:, subcarriers] for grant in grants])


def _by_sequence(
    rows: tuple[Row, ...],
    present: list[int],
    grants: dict[int, list[Grant]],
    positions: tuple[int, ...],
    segment: range,
) -> list[list[_Member]]:
    """Split ports on the same elements by their sequence; only cover codes on one sequence are orthogonal."""
    families: list[tuple[Complex, list[_Member]]] = []
    sequences: dict[int, Complex] = {}
    for index in present:
        row = rows[index]
        pattern = grants[row.ue][0].ue.port_patterns[row.port]
        pilots = segment.start + np.flatnonzero(pattern.frequency_cover[segment.start : segment.stop])
        if row.ue not in sequences:
            sequences[row.ue] = _sequence(grants[row.ue], pattern.cdm_group, list(positions), pilots)
        sequence = sequences[row.ue]
        for base, members in families:
            scale = np.vdot(base, sequence) / np.vdot(base, base)
            if np.allclose(sequence, scale * base, atol=1e-3):
                members.append(_Member(index, row.ue, pattern, scale * pattern.frequency_cover[pilots]))
                break
        else:
            families.append((sequence, [_Member(index, row.ue, pattern, pattern.frequency_cover[pilots])]))
    return [members for _, members in families]


def _cdm_set(
    plan: Plan,
    grants: list[Grant],
    members: list[_Member],
    positions: tuple[int, ...],
    width: int,
    starts: list[int],
) -> CdmSet:
    ofdm, pattern, length = plan.ofdm, members[0].pattern, grants[0].ue.dmrs_length
    subcarriers = np.flatnonzero(pattern.frequency_cover[starts[0] : starts[0] + width])
    pilots = np.add.outer(starts, subcarriers)
    symbols = np.add.outer(np.arange(length), positions)
    elements = symbols[:, :, None, None] * ofdm.fft_size + pilots
    sent = _sequence(grants, pattern.cdm_group, symbols.ravel().tolist(), pilots).reshape(-1, *elements.shape)
    time_cover = np.array(pattern.time_cover[:length], np.complex64)
    sequences = np.zeros((ofdm.slots_per_frame, *elements.shape), np.complex64)
    sequences[[grant.slot for grant in grants]] = sent * time_cover[:, None, None, None]
    # Spectral shaping is a filter across the DFT's samples, and so looks like paths either side of each.
    shaping = max(len(plan.ues[member.ue].shaping) for member in members) / (2 * width)
    period = math.lcm(*(member.pattern.span for member in members))
    codes = np.array([member.pattern.frequency_cover[:period] for member in members])
    several_ues = len({member.ue for member in members}) > 1
    receiver, cp = plan.experiment.receiver, ofdm.short_cp / ofdm.fft_size
    shared = receiver.ue is not None and receiver.co_scheduled == "ignore"
    window, wide_window = delay_windows(codes, period, cp, shaping, several_ues, shared)
    return CdmSet(
        rows=np.array([member.row for member in members]),
        covers=np.array([member.cover for member in members], np.complex64),
        subcarriers=subcarriers,
        width=width,
        starts=np.array(starts),
        positions=positions,
        time_cover=time_cover,
        code_length=int(np.count_nonzero(codes[0])) * -(-period // codes.shape[1]),
        elements=elements,
        sequences=sequences,
        power=float(np.mean(np.abs(sent) ** 2)),
        window=window,
        wide_window=wide_window,
        shaping=shaping,
        cp=cp,
        span=period,
    )
