"""From samples to a grant: prefixes, then a DMRS, its allocation, ports, phases, data and PTRS."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ota.analysis.detect import centre, data, gold, ptrs
from ota.analysis.detect.allocation import Outline, gold_outlines
from ota.analysis.detect.burst import Burst, Reference, cut
from ota.analysis.detect.grid import MIN_PREFIX_SCORE, Grid, correlate_prefixes, without_tones
from ota.analysis.detect.low_papr import LowPaprDmrs, base_sequences, find_low_papr_dmrs
from ota.analysis.detect.ports import Ports, find_ports
from ota.analysis.detect.ptrs import FoundPtrs
from ota.analysis.detect.scrambling import QUICK, THOROUGH, GoldDmrs, Hit, find_gold_dmrs
from ota.arrays import Complex, Index, Mask
from ota.nr.dmrs import Link, power_db, standard_pattern
from ota.nr.ofdm import Numerology
from ota.nr.port_tables import MAX_CODEWORD_LAYERS

NUMEROLOGIES = ((15, False), (30, False), (60, False), (60, True), (120, False))
"""The subcarrier spacing in kHz, and whether the prefix is extended."""
FFT_STEP = 128
MAX_SEQUENCES = 4
_NUMEROLOGIES_TRIED = 2
_POWER_TOLERANCE_DB = 0.35


@dataclass(frozen=True)
class Sighting:
    """A grant, as far as its DMRS tells."""

    grid: Grid
    outline: Outline
    dmrs: GoldDmrs | LowPaprDmrs
    is_inverted: bool

    @property
    def dmrs_type(self) -> str:
        return self.dmrs.dmrs_type if isinstance(self.dmrs, GoldDmrs) else "type1"


@dataclass(frozen=True)
class FoundGrant:
    sighting: Sighting
    burst: Burst
    ports: Ports
    is_rel16: bool
    link: Link | None
    """None if nothing tells."""
    centres: list[list[centre.Centre]]
    power_db: float | None
    """DMRS over data; None if it is the standard's."""
    is_paired: bool
    """Another grant has the same PRBs and symbols."""
    is_time_code_certain: bool
    modulations: list[data.Modulation] = field(default_factory=list)
    """Of each codeword. Empty if the layers cannot be separated."""
    ptrs: list[FoundPtrs] = field(default_factory=list)


def find_sightings(
    samples: Complex,
    options: Sequence[tuple[float, int, bool]],
    may_invert: bool,
    resampled: Callable[[float], Complex],
) -> list[Sighting]:
    """Return the grants in samples, [antenna, sample], the largest first.

    Each of `options` is a sample rate and a numerology. `resampled` gives the samples at another rate.
    """
    cleaned = without_tones(samples)
    usable = [option for option in options if 48 <= option[0] / (1000 * option[1]) < samples.shape[1] / 4]
    scored = [(correlate_prefixes(cleaned, *option), option) for option in usable]
    scored.sort(key=lambda pair: -pair[0].score * pair[0].correlation.max())
    grids = []
    for prefixes, (rate_hz, scs_khz, extended) in scored[:_NUMEROLOGIES_TRIED]:
        if prefixes.score > max(MIN_PREFIX_SCORE, scored[0][0].score / 4):
            size = FFT_STEP * int(np.ceil(rate_hz / (1000 * scs_khz * FFT_STEP) - 1e-9))
            ofdm, own = Numerology(scs_khz, 1, size, extended), cleaned
            if abs(ofdm.sample_rate_hz / rate_hz - 1) > 1e-9:
                own = without_tones(resampled(ofdm.sample_rate_hz))
                prefixes = correlate_prefixes(own, ofdm.sample_rate_hz, scs_khz, extended)
            grids.append(Grid(own, ofdm, prefixes, int(prefixes.correlation.argmax())))
    for grid in grids:
        hit = find_gold_dmrs(grid, QUICK, may_invert=may_invert)
        if hit is None and (spread := find_low_papr_dmrs(grid, may_invert)):
            return _with_spread([Sighting(spread.grid, spread.outline, spread, spread.is_inverted)])
        if (hit := hit or find_gold_dmrs(grid, THOROUGH, may_invert=may_invert)) and (
            found := _all_grants(grid, hit)
        ):
            return _with_spread(found)
    return []


def _all_grants(grid: Grid, first: Hit) -> list[Sighting]:
    grid = (grid.inverted() if first.is_inverted else grid).renumbered(first.t, first.symbol_in_frame)
    explained = np.zeros(grid.power.shape, bool)
    sightings: list[Sighting] = []
    hit: Hit | None = first
    for _ in range(MAX_SEQUENCES):
        if hit is None or (hit is not first and hit.symbol_in_frame != grid.symbols_in_frame[hit.t]):
            break
        for outline in gold_outlines(grid, hit.dmrs, explained):
            sighting = Sighting(grid, outline, hit.dmrs, first.is_inverted)
            _add(sightings, sighting)
            _mark(explained, sighting)
        hit = find_gold_dmrs(grid, QUICK, explained)
    return sightings


def _with_spread(sightings: list[Sighting]) -> list[Sighting]:
    """Add the DFT-s-OFDM grants on other PRBs, and put the largest of all first."""
    grid, is_inverted = sightings[0].grid, sightings[0].is_inverted
    explained = np.zeros(grid.power.shape, bool)
    for sighting in sightings:
        explained[:, (sighting.outline.origin + sighting.outline.subcarriers) % grid.ofdm.fft_size] = True
    while len(sightings) < MAX_SEQUENCES and (spread := find_low_papr_dmrs(grid, False, explained)):
        if explained[0, bins := spread.outline.origin + spread.outline.subcarriers].any():
            break
        explained[:, bins] = True
        sightings.append(Sighting(spread.grid, spread.outline, spread, is_inverted))
    return sorted(sightings, key=lambda sighting: -sighting.outline.size)


def _mark(explained: Mask, sighting: Sighting) -> None:
    """Mark a grant's elements, [t, bin]. Other CDM groups stay open, for a paired UE."""
    outline, k = sighting.outline, sighting.outline.subcarriers
    starts = sighting.grid.ofdm.symbols_per_slot * np.array(outline.slots)[:, None]
    own = standard_pattern("uplink", sighting.dmrs_type).occupied(k)[outline.cdm_group]
    for symbol in outline.symbols:
        bins = outline.origin + (k[own] if symbol in outline.dmrs_symbols else k)
        explained[starts + symbol, bins % explained.shape[1]] = True


def overlap(one: Outline, other: Outline) -> bool:
    bins = np.intersect1d(one.origin + one.subcarriers, other.origin + other.subcarriers)
    return (
        len(bins) > 6 * len(one.prbs)
        and bool(set(one.slots) & set(other.slots))
        and one.dmrs_symbols[0] in other.dmrs_symbols
    )


def _add(sightings: list[Sighting], new: Sighting) -> None:
    """A grant with a known scrambling ID may be a known one: in further slots, or in another CDM group."""
    for index, known in enumerate(sightings):
        assert isinstance(new.dmrs, GoldDmrs) and isinstance(known.dmrs, GoldDmrs)
        if new.dmrs.low // 2 != known.dmrs.low // 2:
            continue
        if overlap(new.outline, known.outline):
            return
        if (
            new.dmrs.low == known.dmrs.low
            and replace(new.outline, slots=known.outline.slots) == known.outline
        ):
            slots = tuple(sorted(new.outline.slots + known.outline.slots))
            sightings[index] = replace(known, outline=replace(known.outline, slots=slots))
            return
    sightings.append(new)


def _reference(sighting: Sighting, is_rel16: bool) -> Reference:
    dmrs, grid = sighting.dmrs, sighting.grid

    def reference(t: Index, group: int, m: Index) -> Complex:
        if isinstance(dmrs, LowPaprDmrs):
            return base_sequences(len(m))[dmrs.sequences[t]]
        low = dmrs.low ^ (is_rel16 and (group - sighting.outline.cdm_group) % 2)
        return gold.pilots(gold.seeds_of(grid.symbols_in_frame[t], low, is_rel16 * group // 2)[..., None], m)

    return reference


def examine(
    sighting: Sighting, others: Sequence[Sighting], tuned: centre.Tuned, given: Mapping[str, Any]
) -> FoundGrant | None:
    """Return all that the samples tell of one grant. `given` chooses among DFT-s-OFDM's identities."""
    grant, dmrs = _examine(sighting, others, tuned), sighting.dmrs
    if grant is None or not isinstance(dmrs, LowPaprDmrs):
        return grant
    identity, count = (
        given.get("dmrs.pusch_identity", given.get("carrier.cell_id")),
        dmrs.grid.ofdm.symbols_per_slot,
    )

    def unlikeness(choice: tuple[int, int]) -> tuple[bool, bool]:
        return choice[0] != identity, (sighting.outline.symbols.start + choice[1]) % count != given.get(
            "ue.0.first_symbol"
        )

    dmrs = dmrs.chosen(sorted(grant.ptrs[0].choices if grant.ptrs else dmrs.choices, key=unlikeness))
    return _examine(replace(sighting, grid=dmrs.grid, outline=dmrs.outline, dmrs=dmrs), others, tuned)


def _examine(sighting: Sighting, others: Sequence[Sighting], tuned: centre.Tuned) -> FoundGrant | None:
    dmrs, scs = sighting.dmrs, sighting.grid.ofdm.scs_hz
    is_spread = isinstance(dmrs, LowPaprDmrs)
    burst = cut(
        sighting.grid,
        sighting.outline,
        sighting.dmrs_type,
        _reference(sighting, bool(getattr(dmrs, "group_term", 0))),
    )
    turns = centre.dmrs_turns(burst)
    centres = centre.find_centres(burst, turns, tuned)
    is_time_code_certain = True
    if burst.length == 2:
        # A wrong phase between the two symbols mixes the time codes, and so shows as more ports.
        tried = {
            option: found.ports
            for options in centres[:3]
            for option in options[:4]
            if (found := find_ports(burst.compensated(option.middle_hz(scs)), "uplink"))
        }
        if not tried:
            return None
        fewest = min(map(len, tried.values()))
        centres = [
            kept for options in centres if (kept := [o for o in options if len(tried.get(o, ())) == fewest])
        ]
        # Half a turn more swaps the two time codes. The lower ports are the more usual.
        centres.sort(key=lambda options: (not options[0].is_stated, tried[options[0]] * options[0].is_stated))
        rivals = [option for options in centres[:2] for option in options if option.is_stated]
        is_time_code_certain = len({tried[option] for option in rivals}) == 1
        burst = burst.compensated(centres[0][0].middle_hz(scs))
    if (best := _best_ports(sighting, burst)) is None:
        return None
    burst, ports, is_rel16, link = best
    paired = [other.outline.cdm_group + 1 for other in others if overlap(sighting.outline, other.outline)]
    ports = replace(
        ports,
        cdm_groups_without_data=min(max([ports.cdm_groups_without_data, *paired]), burst.pattern.cdm_groups),
    )
    symbols, has_pdcch = data.own_symbols(burst, ports, dmrs.low if isinstance(dmrs, GoldDmrs) else None)
    burst = replace(burst, outline=replace(burst.outline, symbols=symbols))
    link = "uplink" if is_spread else link or ("downlink" if has_pdcch else None)

    standard_db, measured = (
        power_db(ports.cdm_groups_without_data),
        data.dmrs_power_db(burst, ports, is_spread),
    )
    differs = (
        not paired
        and measured is not None
        and abs(measured[0] - standard_db) > _POWER_TOLERANCE_DB + 3 * measured[1]
    )
    level_db = round(measured[0], 1) if measured and differs else standard_db
    if burst.length == 1:
        if (rough := data.equalize(burst, ports, level_db, is_spread, interpolate=False)) is not None:
            centres = centre.find_centres(burst, turns + centre.data_turns(burst, rough), tuned)
        burst = burst.compensated(centres[0][0].middle_hz(scs))
        ports = replace(ports, h=(find_ports(burst, ports.link) or ports).h)
    grant = FoundGrant(
        sighting,
        burst,
        ports,
        is_rel16,
        link,
        centres,
        level_db if differs else None,
        bool(paired),
        is_time_code_certain,
    )
    equalized = data.equalize(burst, ports, level_db, is_spread, interpolate=True)
    return grant if equalized is None or not burst.data_symbols else _with_data(grant, equalized)


def _best_ports(sighting: Sighting, burst: Burst) -> tuple[Burst, Ports, bool, Link | None] | None:
    """Choose between the Rel-15 and Rel-16 sequences, and between the two links' Rel-18 cover codes."""
    if (ports := find_ports(burst, "uplink")) is None:
        return None
    is_rel16 = bool(getattr(sighting.dmrs, "group_term", 0))
    if isinstance(sighting.dmrs, GoldDmrs) and not is_rel16 and sighting.outline.cdm_group < 2:
        rel16 = replace(burst, reference=_reference(sighting, True))
        if (more := find_ports(rel16, "uplink")) and len(more.ports) > len(ports.ports):
            burst, ports, is_rel16 = rel16, more, True
    if ports.ports[-1] < len(burst.pattern.codes) or (downlink := find_ports(burst, "downlink")) is None:
        return burst, ports, is_rel16, None

    def cost(option: Ports) -> tuple[int, float]:
        """With all four codes in use, the wrong ones mix layers, which makes the data more like noise."""
        equalized = data.equalize(burst, option, 0, False, interpolate=False)
        power = (
            np.abs(equalized.x[:, :, burst.data_symbols]) ** 2
            if equalized and burst.data_symbols
            else np.ones(1)
        )
        return len(option.ports), float(np.minimum(power / np.median(power), 3).var())

    costs = cost(ports), cost(downlink)
    ports = downlink if costs[1] < costs[0] else ports
    return burst, ports, is_rel16, ports.link if costs[0] != costs[1] else None


def _with_data(grant: FoundGrant, equalized: data.Equalized) -> FoundGrant:
    burst, dmrs, rank = grant.burst, grant.sighting.dmrs, len(grant.ports.ports)
    if isinstance(dmrs, LowPaprDmrs):
        pilots = ptrs.find_pre_dft_ptrs(burst, equalized, dmrs.choices)
        if data.is_pi2bpsk(burst, equalized):
            return replace(grant, modulations=[data.Modulation(1, True)], ptrs=pilots)
    else:
        pilots, equalized = ptrs.find_ptrs(burst, grant.ports, equalized)
    is_data = ~np.any([np.zeros(equalized.x.shape[2:], bool), *(each.elements for each in pilots)], axis=0)
    layers = list(range(rank))
    codewords = [layers] if rank <= MAX_CODEWORD_LAYERS else [layers[: rank // 2], layers[rank // 2 :]]
    return replace(
        grant,
        modulations=[data.find_modulation(burst, equalized, own, is_data) for own in codewords],
        ptrs=pilots,
    )
