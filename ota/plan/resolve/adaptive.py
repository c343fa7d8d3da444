"""What "auto" may choose from, and the fixed experiment that a choice stands for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.nr import codebooks
from ota.nr.codebooks import Coherence

SHORTEST_DELAY_SLOTS = 2
"""A slot is still arriving when the next one leaves."""


@dataclass(frozen=True)
class UeGrant:
    """What a DCI would tell a UE. Its ports, codewords and PTRS follow from the standard's tables."""

    ue: int
    rank: int
    tpmi: int | None
    """None without a codebook."""
    mcs: int | tuple[int, ...]
    """One number, or one for each of two codewords."""


def chooses_precoder(section: UeSection) -> bool:
    return bool(set(section.auto_keys) - {"mcs"})


def codebook_of(section: UeSection) -> str:
    assert section.precoding is not None
    ports = section.precoding.antenna_ports
    return section.precoding.codebook or (
        "4-dft-s" if ports == 4 and section.transform_precoding else str(ports)
    )


def allowed_tpmis(section: UeSection) -> dict[int, tuple[int, ...]]:
    """Return the TPMIs that a UE's keys leave open, by rank: those of TS 38.212's precoding field."""
    precoding = section.precoding
    assert precoding is not None
    table = _tpmis(codebook_of(section), precoding.coherence or "full")
    if isinstance(precoding.tpmi, int):
        table = {rank: (precoding.tpmi,) for rank, tpmis in table.items() if precoding.tpmi in tpmis}
    if section.rank == "auto":
        return {rank: tpmis for rank, tpmis in table.items() if rank <= (precoding.max_rank or rank)}
    rank = len(section.ports) if section.ports else section.rank or 1
    return {rank: table[rank]} if rank in table else {}


@cache
def _tpmis(codebook: str, coherence: Coherence) -> dict[int, tuple[int, ...]]:
    entries = codebooks.precoding_codepoints(codebook, codebooks.antenna_ports(codebook), coherence)
    return {rank: tuple(tpmi for own, tpmi in entries if own == rank) for rank in sorted(dict(entries))}


def granted(section: UeSection, rank: int, tpmi: int | None, mcs: int | tuple[int, ...]) -> UeSection:
    """Return a UE's keys with these values in place of "auto"."""
    keys: dict[str, object] = {"mcs": mcs} if section.mcs == "auto" else {}
    if chooses_precoder(section):
        assert section.precoding is not None
        coherence = section.precoding.coherence or (None if section.precoding.codebook else "full")
        precoding = section.precoding.model_copy(update={"tpmi": tpmi, "coherence": coherence})
        keys |= {"rank": rank, "precoding": precoding}
    return section.model_copy(update=keys)


def widest_first(experiment: Experiment) -> Iterator[Experiment]:
    """Yield fixed experiments with ever fewer layers, taken from the UE that has most."""
    for ue in range(len(experiment.ue)):
        _check(experiment, ue)
    choices = [allowed_tpmis(ue) if chooses_precoder(ue) else {0: (0,)} for ue in experiment.ue]
    ranks = [sorted(own) for own in choices]
    while True:
        sections = (
            granted(section, own[-1], tpmis[own[-1]][0], 10)
            for section, own, tpmis in zip(experiment.ue, ranks, choices, strict=True)
        )
        yield experiment.model_copy(update={"ue": tuple(sections)})
        reducible = [own for own in reversed(ranks) if len(own) > 1]
        if not reducible:
            return
        max(reducible, key=lambda own: own[-1]).pop()


def notes(experiment: Experiment, ranks: Sequence[int]) -> Iterator[str]:
    """`ranks` are the highest that the UEs can have."""
    for ue, section in enumerate(experiment.ue):
        if section.auto_keys:
            yield (
                f"ue.{ue}: a closed loop chooses {', '.join(section.auto_keys)}. The mapping shown is that "
                f"of one grant of rank {ranks[ue]}, and each layer's figures are over the slots that had it."
            )
        if section.rank == "auto" and ranks[ue] < max(allowed_tpmis(section)):
            yield (
                f"ue.{ue}.rank: the DMRS, the PTRS or the other UEs limit it to {ranks[ue]}. "
                f"Set rank = {ranks[ue] + 1} to see why."
            )
    if experiment.adaptation.delay_slots < SHORTEST_DELAY_SLOTS:
        yield (
            f"adaptation.delay_slots: acts as {SHORTEST_DELAY_SLOTS}, since a slot is still arriving when "
            "the next one leaves."
        )


def _check(experiment: Experiment, ue: int) -> None:
    section, receiver = experiment.ue[ue], experiment.receiver
    if not section.auto_keys:
        return

    def require(holds: object, problem: str, remedy: str) -> None:
        if not holds:
            raise InputError(f'ue.{ue}.{section.auto_keys[0]}: "auto" {problem}.\n{remedy}.')

    require(receiver.decode, "needs the blocks' CRCs", "Set receiver.decode = true")
    require(receiver.ue in (None, ue), "needs this UE to be received", "Give it fixed values")
    require(section.symbols != 0, "needs a PUSCH", "Give the UE symbols")
    require(
        receiver.harq_transmissions == 1,
        "is not supported with retransmissions",
        "Set receiver.harq_transmissions = 1",
    )
    require(
        receiver.estimator != "ideal",
        'goes by measured values alone, and receiver.estimator is "ideal"',
        "Choose another estimator",
    )
    require(section.mcs != "auto" or not section.pi2bpsk, "does not choose pi/2-BPSK", "Remove pi2bpsk")
    if not chooses_precoder(section):
        return
    precoding = section.precoding
    require(experiment.link == "uplink", "is for the uplink's codebooks", 'Only mcs can be "auto" here')
    ports = precoding and (precoding.antenna_ports or 8 * bool(precoding.codebook))
    require(
        precoding and ports in (2, 4, 8) and (ports == 8) == bool(precoding.codebook),
        "needs a codebook (TS 38.211 6.3.1.5)",
        "Give [ue.precoding] antenna_ports = 2 or 4, or 8 and a codebook",
    )
    assert precoding is not None
    require(
        section.srs and section.srs.ports in (None, ports),
        f"needs an SRS on all {ports} antenna ports (TS 38.214 6.1.1.1)",
        f"Add [ue.srs] with ports = {ports}",
    )
    require(section.multi_trp == "none", "does not choose two panels' precoders", "Remove multi_trp")
    require(
        section.dci_value is None and (section.rank != "auto" or not section.ports),
        "takes the DMRS ports from the standard's tables",
        "Remove ports and dci_value",
    )
    require(
        section.rank != "auto" or not isinstance(section.mcs, tuple),
        "changes the number of codewords",
        'Give mcs one number, or "auto"',
    )
    require(
        allowed_tpmis(section),
        "finds no precoder with this rank, TPMI and coherence (TS 38.211 6.3.1.5)",
        'Make both rank and tpmi "auto", or give a pair that the codebook has',
    )
