"""One UE's keys, with every default and signalled value resolved."""

from dataclasses import dataclass

from ota.errors import InputError
from ota.experiment.dmrs import DmrsSection
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.nr.coding.mcs import mcs_entry
from ota.nr.modulation import DEFAULT_SHAPING
from ota.nr.ofdm import Numerology
from ota.plan.resolve.allocation import Hop, prb_runs, scheduled_hops
from ota.plan.resolve.port_rows import key_of
from ota.plan.resolve.ports import Ports, resolve_ports
from ota.plan.resolve.precoding import Precoding, resolve_precoding
from ota.plan.resolve.ptrs import Ptrs, resolve_ptrs

_DFT_PRBS = sorted({2**a * 3**b * 5**c for a in range(9) for b in range(6) for c in range(4)})


@dataclass(frozen=True, eq=False)
class UeSetup:
    """All that the layout and the pilots of a UE's grants are built from."""

    experiment: Experiment
    ofdm: Numerology
    index: int
    section: UeSection
    dmrs: DmrsSection
    ports: Ports
    precoding: Precoding
    ptrs: Ptrs | None
    schemes: tuple[tuple[int, float], ...]
    """The modulation order and code rate of each codeword."""
    hops: tuple[tuple[Hop, ...], ...]
    """The allocation in even slots and in odd ones."""

    @property
    def rnti(self) -> int:
        return self.experiment.rnti_of(self.index)

    @property
    def is_pi2bpsk(self) -> bool:
        return self.schemes[0][0] == 1

    @property
    def scrambling_ids(self) -> tuple[int, int]:
        identities = self.dmrs.scrambling_ids or (self.experiment.carrier.cell_id,)
        return identities[0], identities[-1]

    @property
    def pusch_identity(self) -> int:
        identity = self.dmrs.pusch_identity
        return self.experiment.carrier.cell_id if identity is None else identity

    @property
    def shaping(self) -> tuple[float, ...]:
        shaping = self.section.shaping
        return DEFAULT_SHAPING if shaping is True else shaping or ()

    def dmrs_key(self, name: str) -> str:
        """Return a DMRS key's full name, in the section that sets it for this UE."""
        return key_of(self.experiment, self.index, name)


def resolve_ue(experiment: Experiment, ue: int, ofdm: Numerology) -> UeSetup:
    section = experiment.ue[ue]
    ports = resolve_ports(experiment, ue)
    try:
        schemes = tuple(
            mcs_entry(section.mcs_table, mcs, section.transform_precoding, section.pi2bpsk)
            for mcs in ports.mcs
        )
    except InputError as error:
        raise InputError(f"ue.{ue}.mcs: {error}") from None
    precoding = resolve_precoding(experiment, ue, len(ports.ports))
    ptrs = resolve_ptrs(experiment, ue, ports, precoding)
    hops = tuple(scheduled_hops(experiment, ue, ports.length, precoding.prg_size, slot) for slot in (0, 1))
    setup = UeSetup(
        experiment, ofdm, ue, section, experiment.dmrs_of(ue), ports, precoding, ptrs, schemes, hops
    )
    if section.transform_precoding:
        _check_transform_precoding(setup)
    if setup.shaping and not setup.is_pi2bpsk:
        raise InputError(
            f"ue.{ue}.shaping: only pi/2-BPSK is shaped (TS 38.101-1 6.4.2.4.1).\n"
            "Use transform_precoding = true, pi2bpsk = true and mcs = 0, or remove shaping."
        )
    if setup.shaping and not any(setup.shaping):
        raise InputError(f"ue.{ue}.shaping: a filter of zeros sends nothing.\nUse taps like [0.28, 1, 0.28].")
    return setup


def _check_transform_precoding(setup: UeSetup) -> None:
    """Refuse what the formulas of transform precoding do not cover, whatever `strict` says."""
    where, prbs = f"ue.{setup.index}", setup.experiment.prbs_of(setup.index)
    if setup.experiment.link != "uplink" or len(setup.ports.ports) > 1 or setup.section.multi_trp != "none":
        raise InputError(
            f"{where}.transform_precoding: DFT-s-OFDM is one uplink layer from one panel "
            "(TS 38.211 6.3.1.4).\n"
            'Use link = "uplink" and one port, or remove transform_precoding.'
        )
    if setup.dmrs.type != "type1" or setup.ports.cdm_groups_without_data != 2:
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
