"""Which of the standard's codebooks [ue.precoding] names, and the precoder that a TPMI picks from it."""

from dataclasses import dataclass

import numpy as np

from ota.errors import InputError
from ota.experiment.precoding import PrecodingSection
from ota.experiment.schema import Experiment
from ota.nr import codebooks
from ota.nr.codebooks import Coherence, Matrix
from ota.nr.port_tables import format_ports


@dataclass(frozen=True, eq=False)
class CodebookEntry:
    codebook: str
    tpmi: int
    matrix: Matrix
    coherence: Coherence
    """Of the UE, or with two panels of one panel."""

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        return codebooks.coherent_groups(self.codebook, self.coherence)

    @property
    def layer_groups(self) -> tuple[int, ...]:
        """The coherent group of each layer's first antenna."""
        first_antennas = np.argmax(self.matrix != 0, axis=0)
        return tuple(next(g for g, group in enumerate(self.groups) if a in group) for a in first_antennas)


def uses_codebook(section: PrecodingSection) -> bool:
    return section.tpmi is not None or section.codebook is not None or section.second_tpmi is not None


def codebook_entry(experiment: Experiment, ue: int, rank: int, panel: int | None = None) -> CodebookEntry:
    """Return the precoder of a UE, or of one of its two panels or TRPs (TS 38.211 6.3.1.5)."""
    section, where = experiment.ue[ue].precoding, f"ue.{ue}.precoding"
    assert section is not None
    key, tpmi = ("second_tpmi", section.second_tpmi) if panel else ("tpmi", section.tpmi)
    ports = section.antenna_ports or (8 if section.codebook else 0)
    ports = ports if panel is None else ports // 2
    if ports not in (1, 2, 4, 8) or (ports == 8) != (section.codebook is not None):
        raise InputError(
            f"{where}.{'codebook' if ports == 8 or section.codebook else 'antenna_ports'}: a TPMI needs 2 or "
            f"4 antenna ports{' on each panel' * (panel is not None)}, or 8 and a codebook "
            "(TS 38.211 6.3.1.5).\n"
            f"Give antenna_ports, and only with 8 one of {', '.join(codebooks.EIGHT_PORT_CODEBOOKS)}."
        )
    if rank > ports:
        raise InputError(
            f"{where}.antenna_ports: {ports} cannot carry {rank} layers (TS 38.211 6.3.1.5).\n"
            "Use more antenna ports, or fewer layers."
        )
    name = section.codebook or (
        "4-dft-s" if ports == 4 and experiment.ue[ue].transform_precoding else str(ports)
    )
    table = {0: np.ones((1, 1), complex)} if ports == 1 else codebooks.precoders(name, rank)
    assert tpmi != "auto"
    tpmi = min(table) if tpmi is None else tpmi
    if tpmi not in table:
        raise InputError(
            f"{where}.{key}: {section.codebook or f'the {ports}-port codebook'} has no TPMI {tpmi} at rank "
            f"{rank} (TS 38.211 6.3.1.5).\nUse {format_ports(table)}."
        )
    if section.coherence and (ports == 8 or (ports < 4 and section.coherence == "partial")):
        raise InputError(
            f'{where}.coherence: only 4 ports can be "partial", and with 8 the codebook says it '
            "(TS 38.214 6.1.1.1).\nRemove the key."
        )
    if section.codebook:
        groups = len(codebooks.coherent_groups(name))
        coherence: Coherence = "full" if groups == 1 else "none" if groups == 8 else "partial"
    else:
        coherence = section.coherence or codebooks.needed_coherence(table[tpmi])
    return CodebookEntry(name, tpmi, table[tpmi], coherence)


def antenna_groups(experiment: Experiment, ue: int, rank: int) -> tuple[int, ...]:
    """Return each layer's antenna group with a partially coherent codebook, and nothing otherwise."""
    section = experiment.ue[ue]
    if experiment.link != "uplink" or section.multi_trp != "none":
        return ()
    if section.precoding is None or not uses_codebook(section.precoding):
        return ()
    entry = codebook_entry(experiment, ue, rank)
    return entry.layer_groups if entry.coherence == "partial" else ()
