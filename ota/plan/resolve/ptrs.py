"""Whether PTRS is sent, how densely, on which layers and at what power (TS 38.214 5.1.6.3, 6.2.3)."""

from dataclasses import dataclass

from ota.errors import InputError
from ota.experiment.ptrs import PtrsSection
from ota.experiment.schema import Experiment
from ota.nr import ptrs_signalling as signalling
from ota.nr.port_tables import MAX_CODEWORD_LAYERS
from ota.plan.resolve.allocation import trp_prbs
from ota.plan.resolve.port_rows import pattern_of, per_block
from ota.plan.resolve.ports import Ports
from ota.plan.resolve.precoding import Precoding

_RNTIS_WITHOUT_PTRS = {0xFFFE: "P-RNTI", 0xFFFF: "SI-RNTI"}
_SCHEME_PORTS = {"higher-mcs": 1, "any-port": 1, "four-bit": 2, "borrowed-bits": 2}


@dataclass(frozen=True)
class SentPtrs:
    port: int
    layer: int
    """The layer that carries it."""
    amplitude: float
    """Over one layer's data."""
    subcarrier: int
    """k_RE, within a PRB."""


@dataclass(frozen=True)
class AssociationField:
    """How the PTRS-DMRS association field is read (TS 38.212 7.3.1.1.2)."""

    table: str
    bits: int


@dataclass(frozen=True)
class Density:
    time: int
    frequency: int = 0
    groups: int = 0
    samples_per_group: int = 0


@dataclass(frozen=True)
class Ptrs:
    time_density: int
    frequency_density: int
    """0 with transform precoding, which has `groups` and `samples_per_group` instead."""
    groups: int
    samples_per_group: int
    ports: tuple[SentPtrs, ...]
    layer_ports: tuple[int, ...]
    """The PTRS port whose phase each layer shares."""
    field: AssociationField


def resolve_ptrs(experiment: Experiment, ue_index: int, ports: Ports, precoding: Precoding) -> Ptrs | None:
    """Return a UE's PTRS, or None if it has none or its density says that none is sent."""
    section = experiment.ue[ue_index].ptrs
    if section is None:
        return None
    _check_keys(experiment, ue_index, section, ports, precoding)
    rank, pattern = len(ports.ports), pattern_of(experiment, ue_index)
    two_ports = section.max_ports == 2 and two_ports_obstacle(experiment, ue_index, precoding) is None
    layer_ports = precoding.layer_ptrs_ports if two_ports and precoding.layer_ptrs_ports else (0,) * rank
    if experiment.link == "uplink":
        field = _field(experiment, ue_index, section, rank, precoding, two_ports)
        carriers = _uplink_carriers(ue_index, section, ports, layer_ports, field)
    else:
        field, carriers = AssociationField("", 0), _downlink_carriers(ports, layer_ports)
    density = resolve_density(experiment, ue_index, ports, precoding)
    if isinstance(density, str):
        return None
    sent = []
    for port, layer in carriers.items():
        boost_db = _boost_db(experiment, section, precoding, layer_ports, layer) if section.boost else 0
        subcarrier = signalling.subcarrier(
            pattern, ports.ports[layer], section.re_offset, section.offset_table
        )
        sent.append(SentPtrs(port, layer, 10 ** (boost_db / 20), subcarrier))
    if len({port.subcarrier for port in sent}) < len(sent):
        raise InputError(
            f"ue.{ue_index}.ptrs.re_offset: both PTRS ports fall on subcarrier {sent[0].subcarrier} of their "
            "PRBs.\nUse another re_offset or association, and DMRS ports without the time cover code "
            "(TS 38.214 6.2.2)."
        )
    return Ptrs(
        density.time,
        density.frequency,
        density.groups,
        density.samples_per_group,
        tuple(sent),
        layer_ports,
        field,
    )


def two_ports_obstacle(experiment: Experiment, ue: int, precoding: Precoding) -> tuple[str, str] | None:
    """Return why a UE can have only one PTRS port, and the clause, if that is so."""
    if precoding.layer_trps:
        return None
    if experiment.link == "downlink":
        return "a second downlink PTRS port needs two TRPs in two CDM groups", "TS 38.214 5.1.6.3"
    clause = "TS 38.214 6.2.3.1"
    if precoding.entries and precoding.entries[0].coherence == "full":
        return "a fully coherent UE has one PTRS port", clause
    if precoding.layer_ptrs_ports is None and not precoding.entries:
        return "a layer is on antennas of both PTRS ports, and layer_ports does not settle it", clause
    return None


def max_rank(experiment: Experiment, ue: int, rank: int) -> int:
    """Return the configured maximum rank: if it is not given, the least that the grant implies."""
    section = experiment.ue[ue]
    if section.precoding and section.precoding.max_rank:
        return section.precoding.max_rank
    two_blocks = len(per_block(section.mcs)) == 2 or len(per_block(section.rv)) == 2
    return max(rank, MAX_CODEWORD_LAYERS + 1) if two_blocks else rank


def resolve_density(experiment: Experiment, ue: int, ports: Ports, precoding: Precoding) -> Density | str:
    """Return the density of a UE's PTRS, or the reason why none is sent."""
    grant, uplink, prbs = experiment.ue[ue], experiment.link == "uplink", experiment.prbs_of(ue)
    section = grant.ptrs
    assert section is not None
    clause, mcs, count = "6.2.3.1" if uplink else "5.1.6.3", max(ports.mcs), len(prbs)
    if grant.multi_trp.startswith("fdm"):
        count = len(trp_prbs(prbs, precoding.prg_size, experiment.carrier.first_crb)[0])
    if grant.transform_precoding:
        pattern: tuple[int, int] | None = (
            section.groups or 2,
            section.samples_per_group or (4 if section.groups == 8 else 2),
        )
        if section.prb_thresholds:
            pattern = signalling.group_pattern(count, section.prb_thresholds)
        if pattern is None:
            return f"{count} PRBs are below the first of prb_thresholds (TS 38.214 6.2.3.2)"
        return Density(section.time_density or 1, 0, *pattern)

    time: int | None = section.time_density or 1
    frequency: int | None = section.frequency_density or 2
    if section.mcs_thresholds:
        time = signalling.time_density(mcs, section.mcs_thresholds)
    if section.prb_thresholds:
        frequency = signalling.frequency_density(count, section.prb_thresholds)
    if time is None:
        return f"MCS {mcs} is below the first of mcs_thresholds (TS 38.214 {clause})"
    if frequency is None:
        return f"{count} PRBs are below the first of prb_thresholds (TS 38.214 {clause})"
    if signalling.is_too_short(uplink, symbols := len(experiment.symbols_of(ue)), time):
        return f"{symbols} symbols are too few for a time density of {time} (TS 38.214 {clause})"
    if not uplink:
        if name := _RNTIS_WITHOUT_PTRS.get(experiment.rnti_of(ue)):
            return f"the {name} never has it (TS 38.214 5.1.6.3)"
        stated = (
            section.time_density
            or section.frequency_density
            or section.mcs_thresholds
            or section.prb_thresholds
        )
        lowest_mcs, lowest_prbs = (
            signalling.LOWEST_DEFAULT_DOWNLINK_MCS[grant.mcs_table],
            signalling.LOWEST_DEFAULT_DOWNLINK_PRBS,
        )
        if not stated and (mcs < lowest_mcs or count < lowest_prbs):
            return (
                f"with no density given it needs MCS {lowest_mcs} and {lowest_prbs} PRBs (TS 38.214 5.1.6.3)"
            )
    return Density(time, frequency)


def _field(
    experiment: Experiment, ue: int, section: PtrsSection, rank: int, precoding: Precoding, two_ports: bool
) -> AssociationField:
    highest = max_rank(experiment, ue, rank)
    if section.association_scheme == "any-port":
        return AssociationField("any-port", 3)
    if section.association_scheme == "borrowed-bits":
        return AssociationField("borrowed-bits", 2)
    if precoding.layer_trps:
        return AssociationField("7.3.1.1.2-25A" if two_ports else "7.3.1.1.2-25", 2)
    if highest == 1 or experiment.ue[ue].transform_precoding or experiment.dmrs_of(ue).before_rrc:
        return AssociationField("", 0)
    if highest > MAX_CODEWORD_LAYERS:
        return AssociationField("7.3.1.1.2-26A", 4) if two_ports else AssociationField("7.3.1.1.2-25B", 2)
    return AssociationField("7.3.1.1.2-26" if two_ports else "7.3.1.1.2-25", 2)


def _uplink_carriers(
    ue: int, section: PtrsSection, ports: Ports, layer_ports: tuple[int, ...], field: AssociationField
) -> dict[int, int]:
    """Return the layer of each PTRS port. The field holds positions in a list of layers, not port numbers."""
    value, where = section.association, f"ue.{ue}.ptrs.association"
    source = (
        f"TS 38.212 Table {field.table}" if field.table[:1] == "7" else field.table or "TS 38.212 7.3.1.1.2"
    )
    if value >> field.bits:
        raise InputError(
            f"{where}: {value} does not fit the field, which has {field.bits} bits here ({source}).\n"
            f"Use at most {2**field.bits - 1}. Its width follows max_ports and precoding.max_rank."
        )
    positions = (value, value)
    if field.table == "borrowed-bits":
        positions = (value, section.borrowed_bits or 0)
    elif field.table.endswith(("25A", "26", "26A")):
        positions = divmod(value, 2 ** (field.bits // 2))
    carriers = {}
    for port in sorted(set(layer_ports)):
        layers = [layer for layer, shared in enumerate(layer_ports) if shared == port]
        if field.table.endswith("25B"):
            layers = _layers_of_higher_mcs(ports)
        if positions[port] >= len(layers):
            raise InputError(
                f"{where}: picks position {positions[port]} for PTRS port {port}, which has only "
                f"{len(layers)} DMRS ports to choose from ({source}).\n"
                "Use a lower value; positions count from 0."
            )
        carriers[port] = layers[positions[port]]
    return carriers


def _downlink_carriers(ports: Ports, layer_ports: tuple[int, ...]) -> dict[int, int]:
    """Each PTRS port takes the lowest DMRS port of its TRP, or of the codeword with the higher MCS."""
    choices = [_layers_of_higher_mcs(ports)]
    if any(layer_ports):
        choices = [[layer for layer, shared in enumerate(layer_ports) if shared == port] for port in (0, 1)]
    return {port: min(layers, key=lambda layer: ports.ports[layer]) for port, layers in enumerate(choices)}


def _layers_of_higher_mcs(ports: Ports) -> list[int]:
    codeword = ports.mcs.index(max(ports.mcs))
    return [layer for layer, own in enumerate(ports.layer_codewords) if own == codeword]


def _boost_db(
    experiment: Experiment,
    section: PtrsSection,
    precoding: Precoding,
    layer_ports: tuple[int, ...],
    layer: int,
) -> float:
    rank, count, state = len(layer_ports), len(set(layer_ports)), section.power_state
    if experiment.link == "downlink":
        return signalling.downlink_boost_db(layer_ports.count(layer_ports[layer]))
    entries, trps = precoding.entries, precoding.layer_trps
    if trps:
        coherence = entries[trps[layer]].coherence if entries else "none"
        return signalling.two_panel_boost_db(trps.count(trps[layer]), count, coherence, state)
    if len(precoding.oscillators) > 4:
        groups = entries[0].layer_groups if entries else tuple(range(rank))
        return signalling.eight_port_boost_db(rank, count, groups.count(groups[layer]), state)
    return signalling.uplink_boost_db(rank, count, entries[0].coherence if entries else "none", state)


def _check_keys(
    experiment: Experiment, ue: int, section: PtrsSection, ports: Ports, precoding: Precoding
) -> None:
    """Refuse keys that contradict each other, or that this kind of grant does not read."""
    spread, rank, scheme = experiment.ue[ue].transform_precoding, len(ports.ports), section.association_scheme
    default = PtrsSection()

    def refuse(key: str, reason: str, remedy: str = "Remove the key") -> None:
        if getattr(section, key) != getattr(default, key):
            raise InputError(f"ue.{ue}.ptrs.{key}: {reason}.\n{remedy}.")

    if experiment.link == "downlink":
        for key in ("association", "association_scheme", "layer_ports", "power_state"):
            refuse(key, "only the uplink signals this (TS 38.214 5.1.6.3)")
    if spread:
        for key in (
            "frequency_density",
            "mcs_thresholds",
            "re_offset",
            "offset_table",
            "max_ports",
            "power_state",
        ):
            refuse(
                key,
                "PTRS goes in before the DFT here (TS 38.214 6.2.3.2)",
                "Use groups and samples_per_group",
            )
    for key in ("groups", "samples_per_group"):
        if not spread:
            refuse(key, "only transform precoding has groups of samples (TS 38.214 6.2.3.2)")
    for key, thresholds, count in (
        ("mcs_thresholds", section.mcs_thresholds, 3),
        ("prb_thresholds", section.prb_thresholds, 5 if spread else 2),
    ):
        if thresholds and (len(thresholds) != count or list(thresholds) != sorted(thresholds)):
            refuse(
                key,
                f"{count} thresholds are needed, none below the one before (TS 38.214 6.2.3)",
                "Mend the list",
            )
    if section.mcs_thresholds:
        refuse("time_density", "mcs_thresholds also sets it", "Give one of the two")
        if experiment.ue[ue].mcs_table == "qam256" and section.mcs_thresholds[-1] > 28:
            refuse("mcs_thresholds", "with qam256 they end at 28 (TS 38.214 6.2.3.1)", "Use at most 28")
    for key in ("frequency_density", "groups", "samples_per_group"):
        if section.prb_thresholds:
            refuse(key, "prb_thresholds also sets it", "Give one of the two")
    if scheme != "standard" and (
        section.max_ports != _SCHEME_PORTS[scheme] or max_rank(experiment, ue, rank) <= 4
    ):
        count = _SCHEME_PORTS[scheme]
        refuse("association_scheme", f"{scheme} is for ranks 5 to 8 with max_ports = {count}", "Set both so")
    if scheme != "borrowed-bits":
        refuse("borrowed_bits", 'only association_scheme = "borrowed-bits" reads it')
    if not section.boost or not precoding.entries:
        refuse("power_state", "it is 0 without a codebook or a boost (TS 38.214 6.2.3.1)")
    if precoding.entries or precoding.layer_trps:
        refuse("layer_ports", "the TPMI or the panel says which PTRS port a layer shares (TS 38.214 6.2.3.1)")
    if section.max_ports == 1 or len(section.layer_ports or ()) != rank:
        refuse(
            "layer_ports",
            f"it needs max_ports = 2 and an entry for each of the {rank} layers",
            "Mend or remove it",
        )
