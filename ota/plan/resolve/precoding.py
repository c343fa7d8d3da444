"""From layers to antennas: codebooks, SRS resources, users' matrices, and downlink beams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex, Index
from ota.errors import InputError
from ota.experiment.carrier import CarrierSection
from ota.experiment.precoding import MAX_ANTENNAS, PrecodingSection, parse_weight
from ota.experiment.schema import Experiment
from ota.nr.codebooks import ptrs_port_of_antenna
from ota.plan.resolve.port_rows import pattern_of
from ota.plan.resolve.ports import Ports
from ota.plan.resolve.uplink_precoding import CodebookEntry, codebook_entry, uses_codebook

Matrices = NDArray[np.complex128]
"""[precoding group in turn, antenna, layer]."""


@dataclass(frozen=True, eq=False)
class Precoding:
    """A UE's precoder. Under an FDM scheme it is that of each TRP."""

    matrix: Complex
    """[PRB of the carrier, antenna, layer]."""
    oscillators: tuple[int, ...]
    """Of each antenna, counted from 0."""
    prg_size: int | None
    """None is wideband."""
    source: str
    """The key that chose the precoder: tpmi, srs_resources, matrix, matrices or beams; empty for none."""
    entries: tuple[CodebookEntry, ...]
    """With a codebook: the entry, or one for each panel."""
    layer_trps: tuple[int, ...]
    """The TRP or panel of each layer with `multi_trp = "sdm"`; otherwise empty."""
    layer_ptrs_ports: tuple[int, ...] | None
    """Which of two PTRS ports each layer would share; None if a layer is on antennas of both."""


def resolve_precoding(experiment: Experiment, ports: Sequence[Ports]) -> list[Precoding]:
    """Return each UE's precoder. Downlink UEs share the antennas, so theirs all have as many rows."""
    ranks = [len(own.ports) for own in ports]
    if experiment.link == "uplink":
        return [_resolve(experiment, ue, own, 0, ranks[ue]) for ue, own in enumerate(ports)]
    resolved = [_resolve(experiment, ue, own, sum(ranks[:ue]), sum(ranks)) for ue, own in enumerate(ports)]
    return _share_antennas(experiment, resolved)


def precoding_groups(carrier: CarrierSection, size: int | None) -> Index:
    """Return the precoding group of each PRB of the carrier, counted from 0 (TS 38.214 5.1.2.3)."""
    crbs = carrier.first_crb + np.arange(carrier.prbs)
    return crbs // size - crbs[0] // size if size else np.zeros_like(crbs)


def _share_antennas(experiment: Experiment, resolved: list[Precoding]) -> list[Precoding]:
    count = max(len(own.oscillators) for own in resolved)
    for ue, own in enumerate(resolved):
        section = experiment.ue[ue].precoding
        if section and (section.antenna_ports or own.source) and len(own.oscillators) != count:
            raise InputError(
                f"ue.{ue}.precoding: is for {len(own.oscillators)} antennas, but another UE makes the base "
                f"station's {count}.\nGive every downlink UE the same antenna_ports."
            )
    stated = {section.precoding.oscillators for section in experiment.ue if section.precoding} - {None}
    if len(stated) > 1:
        raise InputError(
            "ue.0.precoding.oscillators: downlink UEs share the antennas, but list different oscillators.\n"
            "List them for one UE only."
        )
    shared = [max(own.oscillators[a] for own in resolved if a < len(own.oscillators)) for a in range(count)]
    return [
        replace(
            own,
            matrix=np.pad(own.matrix, ((0, 0), (0, count - len(own.oscillators)), (0, 0))),
            oscillators=_renumbered([*(next(iter(stated), None) or shared), *shared][:count]),
        )
        for own in resolved
    ]


def _resolve(experiment: Experiment, ue: int, ports: Ports, first_layer: int, layers: int) -> Precoding:
    """`first_layer` and `layers` count over all the UEs on these antennas."""
    section = experiment.ue[ue].precoding or PrecodingSection()
    rank = len(ports.ports)
    source = _source(experiment, ue, section)
    trps = _layer_trps(experiment, ue, section, ports)
    entries: tuple[CodebookEntry, ...] = ()
    if source == "tpmi":
        entries = tuple(codebook_entry(experiment, ue, trps.count(t), t) for t in (0, 1) if trps)
        entries = entries or (codebook_entry(experiment, ue, rank),)
        matrices = _side_by_side([entry.matrix[None] for entry in entries], trps)
    elif source in ("matrix", "matrices"):
        matrices = _given_matrices(ue, section, source, rank)
    elif source == "beams":
        matrices = _beams(ue, section, rank, first_layer, layers, trps)
    else:
        matrices = _selection(ue, section, rank, first_layer)
    antennas, used = matrices.shape[1], np.abs(matrices).sum(axis=0) > 0
    if section.antenna_ports not in (None, antennas):
        raise InputError(
            f"ue.{ue}.precoding.antenna_ports: is {section.antenna_ports}, but the precoder is for "
            f"{antennas}.\n"
            "Give a matrix one row for each antenna, and two TRPs or panels an even number."
        )
    if trps and (used[:, np.equal(trps, 0)].any(axis=1) & used[:, np.equal(trps, 1)].any(axis=1)).any():
        raise InputError(
            f"ue.{ue}.precoding.{source}: an antenna carries layers of both TRPs or panels.\n"
            f"Keep layers {[layer for layer in range(rank) if trps[layer]]} on antennas of their own."
        )
    prg_size = None if section.prg_size == "wideband" else section.prg_size
    ptrs_ports = trps or _layer_ptrs_ports(experiment, ue, used)
    return Precoding(
        matrices[precoding_groups(experiment.carrier, prg_size) % len(matrices)].astype(np.complex64),
        _oscillators(experiment, ue, section, entries, used, trps, ptrs_ports),
        prg_size,
        source,
        entries,
        trps,
        ptrs_ports,
    )


def _source(experiment: Experiment, ue: int, section: PrecodingSection) -> str:
    where, downlink = f"ue.{ue}.precoding", experiment.link == "downlink"
    sources = ["tpmi"] * uses_codebook(section)
    sources += [key for key in ("srs_resources", "matrix", "matrices", "beams") if getattr(section, key)]
    if len(sources) > 1:
        raise InputError(
            f"{where}.{sources[1]}: {sources[0]}{' or codebook' * (sources[0] == 'tpmi')} also chooses the "
            "precoder.\nGive one of the two."
        )
    source = sources[0] if sources else ""
    varies = source == "matrices" or section.beams == "cycling"

    def refuse(key: str, reason: str) -> None:
        if getattr(section, key) != PrecodingSection.model_fields[key].default:
            raise InputError(f"{where}.{key}: {reason}.\nRemove the key, or change what it depends on.")

    if downlink:
        refuse("srs_resources", "SRS resources belong to the uplink")
        refuse("trp_layers", "the CDM group picks a layer's TRP (TS 38.214 5.1.6.2)")
    else:
        refuse("prg_size", "uplink precoding is wideband (TS 38.211 6.3.1.5)")
    if varies and section.prg_size == "wideband":
        refuse(source, "only a downlink prg_size of 2 or 4 lets the precoder vary")
    if downlink or source != "tpmi":
        refuse("coherence", "it describes an uplink UE with a TPMI")
    if experiment.ue[ue].multi_trp != "sdm":
        refuse("second_tpmi", 'it needs multi_trp = "sdm"')
        refuse("trp_layers", 'it needs multi_trp = "sdm"')
    if not downlink and experiment.ue[ue].multi_trp.startswith("fdm"):
        raise InputError(
            f"ue.{ue}.multi_trp: FDM schemes A and B are for the downlink (TS 38.214 5.1).\n"
            'Use link = "downlink", or "sdm" for two panels.'
        )
    return source


def _layer_trps(experiment: Experiment, ue: int, section: PrecodingSection, ports: Ports) -> tuple[int, ...]:
    """The first TRP has the first port's CDM group, the first panel the first layers (TS 38.214)."""
    if experiment.ue[ue].multi_trp != "sdm":
        return ()
    groups = [pattern_of(experiment, ue).cdm_group(port) for port in ports.ports]
    rank = len(groups)
    if rank < 2 or sum(section.trp_layers or (rank,)) != rank:
        raise InputError(
            f"ue.{ue}.{'precoding.trp_layers' if section.trp_layers else 'multi_trp'}: {rank} layers cannot "
            "be shared that way between two TRPs or panels (TS 38.214 5.1.6.2, 6.1.1.1).\n"
            "Give each at least one layer, and as many ports as both have layers."
        )
    trps = tuple(int(group != groups[0]) for group in groups)
    if any(trps) and experiment.link == "downlink":
        return trps
    first = section.trp_layers[0] if section.trp_layers else trps.index(1) if rank == 3 and any(trps) else 0
    return tuple(int(layer >= (first or (rank + 1) // 2)) for layer in range(rank))


def _side_by_side(blocks: list[Matrices], trps: tuple[int, ...]) -> Matrices:
    """Put each TRP's precoder on its half of the antennas."""
    if not trps:
        return blocks[0]
    turns, half, _ = blocks[0].shape
    matrices = np.zeros((turns, 2 * half, len(trps)), complex)
    for trp, block in enumerate(blocks):
        matrices[:, trp * half : (trp + 1) * half, np.equal(trps, trp)] = block
    return matrices


def _given_matrices(ue: int, section: PrecodingSection, key: str, rank: int) -> Matrices:
    listed = section.matrices or (section.matrix or (),)
    if {len(row) for matrix in listed for row in matrix} != {rank} or len(set(map(len, listed))) > 1:
        raise InputError(
            f"ue.{ue}.precoding.{key}: does not have the shape of a precoder for {rank} layers.\n"
            f"Give a row for each antenna, with {rank} weights in each."
        )
    matrices = np.array([[[parse_weight(weight) for weight in row] for row in matrix] for matrix in listed])
    if (np.linalg.matrix_rank(matrices, tol=1e-6) < rank).any():
        raise InputError(
            f"ue.{ue}.precoding.{key}: its columns are not independent, so no receiver can part the {rank} "
            "layers.\nGive each layer a column of its own that is not zero."
        )
    return matrices


def _beams(
    ue: int, section: PrecodingSection, rank: int, first_layer: int, layers: int, trps: tuple[int, ...]
) -> Matrices:
    """Give the i-th layer overall the i-th DFT beam, at unit power."""
    counts = [trps.count(0), trps.count(1)] if trps else [rank]
    size = (
        section.antenna_ports // len(counts)
        if section.antenna_ports
        else min(layers, MAX_ANTENNAS // len(counts))
    )
    if size < max(counts):
        raise InputError(
            f"ue.{ue}.precoding.antenna_ports: {section.antenna_ports} cannot carry {rank} layers.\n"
            "Use more antenna ports, or fewer layers."
        )
    turn, antenna = (
        np.arange(size if section.beams == "cycling" else 1)[:, None, None],
        np.arange(size)[:, None],
    )
    return _side_by_side(
        [
            np.exp(2j * np.pi * antenna * (turn + first_layer + np.arange(n)) / size) / np.sqrt(size)
            for n in counts
        ],
        trps,
    )


def _selection(ue: int, section: PrecodingSection, rank: int, first_layer: int) -> Matrices:
    """Put each layer on one antenna, unscaled: W is the identity without a codebook (TS 38.211 6.3.1.5)."""
    chosen = section.srs_resources or range(first_layer, first_layer + rank)
    if len(set(chosen)) != rank or list(chosen) != sorted(set(chosen)):
        raise InputError(
            f"ue.{ue}.precoding.srs_resources: an SRI names one resource for each of the {rank} layers, in "
            f"rising order (TS 38.214 6.1.1.2).\nList {rank} different resources, ascending."
        )
    antennas = section.antenna_ports or max(chosen) + 1
    if not max(chosen) < antennas <= MAX_ANTENNAS:
        raise InputError(
            f"ue.{ue}.precoding.antenna_ports: a layer goes to antenna {max(chosen)}, but there are only "
            f"{min(antennas, MAX_ANTENNAS)}.\nUse more antenna ports (at most {MAX_ANTENNAS}), fewer layers, "
            "or a precoder."
        )
    return np.eye(antennas, dtype=complex)[None, :, list(chosen)]


def _layer_ptrs_ports(experiment: Experiment, ue: int, used: NDArray[np.bool_]) -> tuple[int, ...] | None:
    ptrs = experiment.ue[ue].ptrs
    if ptrs and ptrs.layer_ports and len(ptrs.layer_ports) == used.shape[1]:
        return ptrs.layer_ports
    shared = [{ptrs_port_of_antenna(len(used), int(a)) for a in np.flatnonzero(layer)} for layer in used.T]
    return tuple(min(ports) for ports in shared) if all(len(ports) == 1 for ports in shared) else None


def _oscillators(
    experiment: Experiment,
    ue: int,
    section: PrecodingSection,
    entries: tuple[CodebookEntry, ...],
    used: NDArray[np.bool_],
    trps: tuple[int, ...],
    ptrs_ports: tuple[int, ...] | None,
) -> tuple[int, ...]:
    antennas, ptrs, uplink = len(used), experiment.ue[ue].ptrs, experiment.link == "uplink"
    if section.oscillators is not None:
        if len(section.oscillators) != antennas:
            raise InputError(
                f"ue.{ue}.precoding.oscillators: {len(section.oscillators)} are listed for {antennas} "
                "antennas.\n"
                "Give each antenna the number of its oscillator."
            )
        return _renumbered(list(section.oscillators))
    if trps and (entries or section.beams):
        return tuple(2 * antenna // antennas for antenna in range(antennas))
    if entries and uplink:
        return tuple(
            next(g for g, group in enumerate(entries[0].groups) if a in group) for a in range(antennas)
        )
    sets = trps or (ptrs_ports if uplink and ptrs and ptrs.max_ports == 2 else None)
    return _renumbered([sets[int(np.argmax(layers))] if sets else 0 for layers in used])


def _renumbered(oscillators: list[int]) -> tuple[int, ...]:
    return tuple(sorted(set(oscillators)).index(oscillator) for oscillator in oscillators)
