"""The values of the DCI fields that signal a grant's mapping (TS 38.212 7.3.1.1.2, 7.3.1.2.2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

from ota.nr.codebooks import precoding_codepoints
from ota.nr.port_tables import format_ports
from ota.plan.grant import UePlan
from ota.plan.resolve.ptrs import max_rank


@dataclass(frozen=True)
class DciField:
    field: str
    value: int | None
    """None when no value says what the experiment does."""
    bits: int | None
    meaning: str
    table: str | None = None


def dci_fields(ue: UePlan) -> list[DciField]:
    fields = [] if ue.dmrs.before_rrc else [_antenna_ports(ue), *_precoding(ue), *_association(ue)]
    if not ue.dmrs.before_rrc and not ue.transform_precoding:
        fields.append(DciField("dmrs_initialization", ue.ports.n_scid, 1, f"n_SCID {ue.ports.n_scid}"))
    for codeword, (block, mcs, rv) in enumerate(zip(ue.ports.blocks, ue.ports.mcs, ue.ports.rv, strict=True)):
        fields.append(DciField(f"mcs_tb{block + 1}", mcs, 5, f"codeword {codeword}"))
        fields.append(DciField(f"rv_tb{block + 1}", rv, 2, f"codeword {codeword}"))
    return fields


def _antenna_ports(ue: UePlan) -> DciField:
    table, row, ptrs = ue.ports.table, ue.ports.row, ue.section.ptrs
    meaning = f"DMRS port{'s' * (ue.rank > 1)} {format_ports(ue.ports.ports)}"
    if table is None:
        return DciField("antenna_ports", None, None, f"no table has {meaning}")
    if row is None:
        return DciField("antenna_ports", None, table.bits, f"no row has {meaning}", table.name)
    value = row.value
    if ptrs and ptrs.association_scheme == "borrowed-bits" and table.bits >= 2:
        value |= (ptrs.borrowed_bits or 0) << table.bits - 2
        meaning += "; the top 2 bits serve PTRS port 1"
    return DciField("antenna_ports", value, table.bits, meaning, table.name)


def _precoding(ue: UePlan) -> Iterator[DciField]:
    if not ue.uplink:
        return
    entries, highest = ue.precoding.entries, max_rank(ue.experiment, ue.index, ue.rank)
    for name, entry in zip(("precoding_information", "second_precoding_information"), entries, strict=False):
        ports, rank = entry.matrix.shape
        if ports > 1:
            most = max(own.matrix.shape[1] for own in entries) if len(entries) > 1 else highest
            codepoints = precoding_codepoints(entry.codebook, most, entry.coherence)
            meaning = f"{rank} layer{'s' * (rank > 1)}, TPMI {entry.tpmi}"
            if (rank, entry.tpmi) in codepoints:
                yield DciField(
                    name, codepoints.index((rank, entry.tpmi)), (len(codepoints) - 1).bit_length(), meaning
                )
            else:
                yield DciField(name, None, None, f"{meaning}, which the ordinary tables do not have")
    section = ue.section.precoding
    if (
        section
        and section.srs_resources
        and not ue.precoding.layer_trps
        and len(ue.precoding.oscillators) <= 8
    ):
        resources = range(len(ue.precoding.oscillators))
        choices = [
            chosen for size in range(1, max(highest, ue.rank) + 1) for chosen in combinations(resources, size)
        ]
        value, bits = choices.index(section.srs_resources), (len(choices) - 1).bit_length()
        yield DciField(
            "srs_resource_indicator", value, bits, f"SRS resources {format_ports(section.srs_resources)}"
        )


def _association(ue: UePlan) -> Iterator[DciField]:
    if ue.ptrs and ue.section.ptrs and ue.ptrs.field.bits:
        meaning = ", ".join(
            f"PTRS {sent.port} on DMRS port {ue.ports.ports[sent.layer]}" for sent in ue.ptrs.ports
        )
        field = ue.ptrs.field
        yield DciField("ptrs_dmrs_association", ue.section.ptrs.association, field.bits, meaning, field.table)
