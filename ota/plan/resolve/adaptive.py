"""What "auto" may choose from, and the fixed experiment that a choice stands for."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from ota.errors import InputError
from ota.experiment.carrier import CsiRsSection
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
    """Whether the loop picks from a codebook."""
    return not {"rank", "precoding.tpmi"}.isdisjoint(section.auto_keys)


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
    """Return a UE's keys with these values in place of "auto", and DFT beams until its own are learnt."""
    keys: dict[str, object] = {"mcs": mcs} if section.mcs == "auto" else {}
    if section.precoding and section.learns_beams:
        keys["precoding"] = section.precoding.model_copy(update={"beams": "dft"})
    if chooses_precoder(section):
        assert section.precoding is not None
        coherence = section.precoding.coherence or (None if section.precoding.codebook else "full")
        precoding = section.precoding.model_copy(update={"tpmi": tpmi, "coherence": coherence})
        keys |= {"rank": rank, "precoding": precoding}
    return section.model_copy(update=keys)


def with_sections(experiment: Experiment, sections: Iterable[UeSection]) -> Experiment:
    """Return an experiment with other keys for its UEs. It keeps the CSI-RS that learnt beams imply."""
    csi_rs = experiment.csi_rs or (CsiRsSection() if experiment.learns_beams else None)
    return experiment.model_copy(update={"ue": tuple(sections), "csi_rs": csi_rs})


def widest_first(experiment: Experiment) -> Iterator[Experiment]:
    """Yield fixed experiments with ever fewer layers, taken from the UE that has most."""
    for ue in range(len(experiment.ue)):
        _check(experiment, ue)
    if experiment.learns_beams:
        _check_receivers(experiment)
    choices = [allowed_tpmis(ue) if chooses_precoder(ue) else {0: (0,)} for ue in experiment.ue]
    ranks = [sorted(own) for own in choices]
    while True:
        sections = (
            granted(section, own[-1], tpmis[own[-1]][0], 10)
            for section, own, tpmis in zip(experiment.ue, ranks, choices, strict=True)
        )
        yield with_sections(experiment, sections)
        reducible = [own for own in reversed(ranks) if len(own) > 1]
        if not reducible:
            return
        max(reducible, key=lambda own: own[-1]).pop()


def notes(experiment: Experiment, ranks: Sequence[int]) -> Iterator[str]:
    """`ranks` are the highest that the UEs can have."""
    for ue, section in enumerate(experiment.ue):
        if section.learns_beams:
            yield (
                f"ue.{ue}: a closed loop chooses {', '.join(section.auto_keys)}. A run begins on DFT beams, "
                "and does not count those slots. The mapping, generated files and data sets keep them."
            )
        elif section.auto_keys:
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

    precoding = section.precoding

    def require(holds: object, problem: str, remedy: str, key: str = section.auto_keys[0]) -> None:
        if not holds:
            value = precoding.beams if precoding and key == "precoding.beams" else "auto"
            raise InputError(f'ue.{ue}.{key}: "{value}" {problem}.\n{remedy}.')

    if section.learns_beams:
        require(experiment.link == "downlink", "is for the downlink", 'In the uplink, use tpmi = "auto"')
    for key in section.auto_keys[section.learns_beams :]:
        require(receiver.decode, "needs the blocks' CRCs", "Set receiver.decode = true", key)
    require(
        receiver.ue in (None, ue) or experiment.learns_beams,
        "needs this UE to be received",
        "Give it fixed values",
    )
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
    require(
        experiment.link == "uplink",
        "is for the uplink's codebooks",
        'Here mcs can be "auto", and precoding.beams "svd" or "zf"',
        section.auto_keys[section.learns_beams],
    )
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


def _check_receivers(experiment: Experiment) -> None:
    """Refuse what beams from the UEs' estimates cannot serve."""
    if experiment.receiver.ue is None and len(experiment.ue) > 1:
        raise InputError(
            'receiver.ue: with "svd" or "zf" beams each UE has its own receiver, and a run reports one.\n'
            "Set receiver.ue = 0, or sweep over it: the beams are the same whichever UE is reported."
        )
    sizes = [section.precoding.prg_size if section.precoding else "wideband" for section in experiment.ue]
    for ue, section in enumerate(experiment.ue):
        if section.multi_trp != "none":
            raise InputError(
                f'ue.{ue}.multi_trp: "svd" and "zf" beams span all antennas.\n'
                "Remove the key; precoding.oscillators can still give each TRP its own."
            )
        if sizes[ue] != sizes[0]:
            raise InputError(
                f'ue.{ue}.precoding.prg_size: "svd" and "zf" beams are chosen for all UEs in the same groups.'
                f"\nGive every UE the prg_size of ue.0, {sizes[0]}."
            )
