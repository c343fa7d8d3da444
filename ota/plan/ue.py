"""From a UE's keys, ports and precoder to its `UePlan`."""

from collections.abc import Sequence

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.nr.coding.mcs import mcs_entry
from ota.nr.ofdm import Numerology
from ota.plan.grant import Layer, UePlan
from ota.plan.resolve.allocation import Hop, prb_runs, scheduled_hops
from ota.plan.resolve.port_rows import pattern_of
from ota.plan.resolve.ports import Ports
from ota.plan.resolve.precoding import Precoding
from ota.plan.resolve.ptrs import resolve_ptrs
from ota.plan.resolve.srs import resolve_srs

MAX_TOTAL_ANTENNAS = 256
_DFT_PRBS = sorted({2**a * 3**b * 5**c for a in range(9) for b in range(6) for c in range(4)})


def assign_antennas(experiment: Experiment, precodings: Sequence[Precoding]) -> list[range]:
    """Return each UE's antennas. Under an FDM scheme a second TRP's follow the first's."""
    counts = [
        max(own.matrix.shape[1] * (1 + section.multi_trp.startswith("fdm")), _srs_ports(section))
        for own, section in zip(precodings, experiment.ue, strict=True)
    ]
    if experiment.link == "downlink":
        return [range(max(counts))] * len(counts)
    if sum(counts) > MAX_TOTAL_ANTENNAS:
        raise InputError(
            f"ue: the UEs have {sum(counts)} antennas in all, and the limit is {MAX_TOTAL_ANTENNAS}.\n"
            "Use fewer UEs, or a lower precoding.antenna_ports."
        )
    return [range(sum(counts[:ue]), sum(counts[: ue + 1])) for ue in range(len(counts))]


def _srs_ports(section: UeSection) -> int:
    return 0 if section.srs is None else section.srs.ports or 8 * section.srs.tdm


def resolve_ue(
    experiment: Experiment, ofdm: Numerology, index: int, ports: Ports, precoding: Precoding, antennas: range
) -> UePlan:
    section, pattern = experiment.ue[index], pattern_of(experiment, index)
    try:
        schemes = tuple(
            mcs_entry(section.mcs_table, mcs, section.transform_precoding, section.pi2bpsk)
            for mcs in ports.mcs
        )
    except InputError as error:
        raise InputError(f"ue.{index}.mcs: {error}") from None
    ptrs = resolve_ptrs(experiment, index, ports, precoding)
    hops = tuple(scheduled_hops(experiment, index, ports.length, precoding.prg_size, slot) for slot in (0, 1))
    layers = tuple(
        Layer(
            index, layer, port, pattern.cdm_group(port), codeword, ptrs.layer_ports[layer] if ptrs else None
        )
        for layer, (port, codeword) in enumerate(zip(ports.ports, ports.layer_codewords, strict=True))
    )
    srs = resolve_srs(experiment, index, len(antennas))
    signalled = experiment.dmrs_of(index), pattern, ports, precoding, ptrs, srs, schemes, hops
    ue = UePlan(
        experiment,
        ofdm,
        index,
        *signalled,
        layers,
        antennas,
        *_precoder(precoding, hops[0], len(antennas), srs is not None),
    )
    if section.transform_precoding:
        _check_transform_precoding(ue)
    for hop in (hop for own in hops for hop in own):
        _check_pilots(ue, hop)
    if ue.shaping and not ue.is_pi2bpsk:
        raise InputError(
            f"ue.{index}.shaping: only pi/2-BPSK is shaped (TS 38.101-1 6.4.2.4.1).\n"
            "Use transform_precoding = true, pi2bpsk = true and mcs = 0, or remove shaping."
        )
    if ue.shaping and not any(ue.shaping):
        raise InputError(
            f"ue.{index}.shaping: a filter of zeros sends nothing.\nUse taps like [0.28, 1, 0.28]."
        )
    return ue


def _precoder(
    precoding: Precoding, hops: Sequence[Hop], antennas: int, sounded: bool
) -> tuple[Complex, tuple[int, ...]]:
    """Return the precoder and the oscillators, over a second TRP's antennas or those only `sounded`."""
    prbs, count, layers = precoding.matrix.shape
    precoder, own = np.zeros((prbs, antennas, layers), np.complex64), precoding.oscillators
    precoder[:, :count] = precoding.matrix
    for second in (list(share) for hop in hops for share in hop.shares[1:]):
        precoder[second] = np.roll(precoder[second], count, axis=1)
    second_oscillators = tuple(oscillator + max(own) + 1 for oscillator in own)
    return precoder, (own + second_oscillators * (not sounded) + (0,) * antennas)[:antennas]


def _check_pilots(ue: UePlan, hop: Hop) -> None:
    """Refuse a comb so sparse that some run of PRBs has nothing to estimate its channel from."""
    in_prb = ue.combs[sorted(ue.cdm_groups)].reshape(len(ue.cdm_groups), -1, 12).sum(axis=2)
    for share in hop.shares:
        for run in prb_runs(share, ue.precoding.prg_size, ue.experiment.carrier.first_crb):
            if not in_prb[:, run].any(axis=1).all():
                raise InputError(
                    f"{ue.name}.prbs: PRBs {run.start} to {run[-1]} hold no pilot of one of its ports, whose "
                    f"pattern repeats after {ue.pattern.period} subcarriers.\n"
                    "Use more adjacent PRBs, wider precoding groups, or a denser pattern."
                )


def _check_transform_precoding(ue: UePlan) -> None:
    """Refuse what the formulas of transform precoding do not cover, whatever `strict` says."""
    where, prbs = ue.name, ue.experiment.prbs_of(ue.index)
    if not ue.uplink or ue.rank > 1 or ue.section.multi_trp != "none":
        raise InputError(
            f"{where}.transform_precoding: DFT-s-OFDM is one uplink layer from one panel "
            "(TS 38.211 6.3.1.4).\n"
            'Use link = "uplink" and one port, or remove transform_precoding.'
        )
    if ue.pattern.name != "type1" or ue.ports.cdm_groups_without_data != 2:
        raise InputError(
            f"{where}.transform_precoding: DFT-s-OFDM has type 1 DMRS and no data beside it "
            "(TS 38.211 6.4.1.1.3).\n"
            'Give this UE a [ue.dmrs] with type = "type1" and cdm_groups_without_data = 2.'
        )
    if len(prb_runs(prbs)) > 1:
        raise InputError(
            f"{where}.prb_set: DFT-s-OFDM needs adjacent PRBs (TS 38.214 6.1.2.2).\nUse first_prb and prbs."
        )
    if len(prbs) not in _DFT_PRBS:
        fewer = max(count for count in _DFT_PRBS if count < len(prbs))
        raise InputError(
            f"{where}.prbs: DFT-s-OFDM needs a count of PRBs with no prime factor above 5, which {len(prbs)} "
            f"is not (TS 38.211 6.3.1.4).\nUse prbs = {fewer}."
        )
