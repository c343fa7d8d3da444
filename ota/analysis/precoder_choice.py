"""The best uplink rank and TPMI, from a run that sounded every antenna port."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ota.channel.power import full_power, snr_reference
from ota.nr import codebooks
from ota.plan.frame import Plan
from ota.plan.grant import UePlan
from ota.results.run import Run
from ota.results.soundings import sounded
from ota.rx.result import SlotDetail
from ota.rx.scheduling.precoder_search import layer_sinrs

SLOTS_USED = 8
SAMPLES = 48
"""Channel matrices, spread over the kept slots and the allocation."""
MIN_BITS, MAX_BITS = 2 * 120 / 1024, 8 * 948 / 1024
"""What a layer carries on a resource element at the lowest and highest MCS (TS 38.214 Table 5.1.3.1-2)."""
_MAX_CONDITION = 10
_MAX_SNR = 1e9

Matrices = NDArray[np.complex128]


@dataclass(frozen=True)
class Choice:
    rank: int
    tpmi: int
    bits_per_element: float
    """Shannon's rate after an MMSE receiver, summed over the layers. A layer counts up to the highest MCS,
    and not at all if its mean is below the lowest."""
    lowest_sinr_db: float
    """Of the weakest layer, averaged in decibels."""


@dataclass(frozen=True)
class Ranking:
    """One UE under one codebook, or with 2 or 4 ports under one coherence capability."""

    ue: int
    codebook: str
    best: Choice
    by_rank: tuple[Choice, ...]


def best_precoder(run: Run, every_codebook: bool = True) -> list[Ranking]:
    """Rank the precoders of each UE that sent an SRS or a layer on each antenna port: 2, 4 or 8."""
    run = sounded(run) or run
    return rank_precoders(run.plan, list(run.details(at_most=SLOTS_USED)), every_codebook)


def rank_precoders(plan: Plan, details: Sequence[SlotDetail], every_codebook: bool = True) -> list[Ranking]:
    """Each UE is taken alone, at the total power of its sounding; an idle port's power is not shared out."""
    rankings, first = [], 0
    for ue in plan.received_ues if plan.experiment.link == "uplink" else ():
        gram = _antenna_gram(plan, ue, details, first)
        first += len(ue.layers)
        if gram is None:
            continue
        for name, codebook, coherence in _codebooks(ue, every_codebook):
            ranks = range(1, min(len(ue.antennas), len(details[0].h)) + 1)
            allowed = codebooks.precoding_codepoints(codebook, len(ue.antennas), coherence)
            by_rank = tuple(
                _best(gram, codebook, rank, [t for r, t in allowed if r == rank]) for rank in ranks
            )
            best = max(by_rank, key=lambda choice: round(choice.bits_per_element, 2))
            rankings.append(Ranking(ue.index, name, best, by_rank))
    return rankings


def _codebooks(ue: UePlan, every: bool) -> Iterator[tuple[str, str, codebooks.Coherence]]:
    entries, ports = ue.precoding.entries, len(ue.antennas)
    if ports == 8:
        for name in [entries[0].codebook] if entries and not every else codebooks.EIGHT_PORT_CODEBOOKS:
            yield name, name, "full"
        return
    for coherence, words in codebooks.COHERENCE_NAMES.items():
        if ports == 4 or coherence != "partial":
            yield f"{ports} ports, {words}", str(ports), coherence


def _antenna_gram(plan: Plan, ue: UePlan, details: Sequence[SlotDetail], first: int) -> Matrices | None:
    """Return G^H G over the noise, [sample, antenna, antenna], for the channel G of a unit-power precoder."""
    weights, ports = ue.precoder[0].astype(complex), len(ue.antennas)
    is_sounded = (
        len(ue.layers) == ports and ports in (2, 4, 8) and plan.experiment.ue[ue.index].multi_trp == "none"
    )
    if not is_sounded or not details or np.linalg.cond(weights) > _MAX_CONDITION:
        return None
    samples: list[Matrices] = []
    for detail in details:
        h = detail.h[:, first : first + ports].reshape(len(detail.h), ports, -1).transpose(2, 0, 1)
        h = h[np.isfinite(h).all(axis=(1, 2))].astype(complex)
        if len(h):
            noise = np.maximum(detail.noise_power, np.mean(np.abs(h) ** 2) / _MAX_SNR + 1e-30)
            # Stepping by the golden ratio covers the band evenly, and differently in each slot.
            count = -(-SAMPLES // len(details))
            places = (np.arange(count) + count * len(samples) + 0.5) * 0.6180339887 % 1
            samples.append(h[(places * len(h)).astype(int)] / np.sqrt(noise)[:, None])
    if not samples:
        return None
    at_full_power = snr_reference(plan.experiment) == "transmit"
    total = full_power(plan, ue.index) if at_full_power else np.linalg.norm(weights) ** 2
    total = 1 if plan.estimated_from == "SRS" else total
    channel = np.concatenate(samples) @ np.linalg.inv(weights) * np.sqrt(total)
    return channel.conj().swapaxes(1, 2) @ channel


def _best(gram: Matrices, codebook: str, rank: int, tpmis: Sequence[int]) -> Choice:
    sinrs = layer_sinrs(gram, codebook, rank, tuple(tpmis))
    layer_bits = np.minimum(np.log2(1 + sinrs), MAX_BITS).mean(axis=2)
    bits = np.where(layer_bits < MIN_BITS, 0, layer_bits).sum(axis=0)
    lowest_db = (10 * np.log10(sinrs.clip(1e-12))).mean(axis=2).min(axis=0)
    best = np.lexsort((-lowest_db, -bits.round(9)))[0]
    return Choice(rank, tpmis[best], float(bits[best]), float(lowest_db[best]))
