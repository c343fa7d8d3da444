"""The experiment: what is sent, over what channel, and how it is received."""

from typing import Literal

from pydantic import Field

from ota.experiment.adaptation import AdaptationSection
from ota.experiment.carrier import CarrierSection, CsiRsSection, SsbSection, TddSection
from ota.experiment.channel import ChannelSection
from ota.experiment.dmrs import DmrsSection
from ota.experiment.limits import LimitsSection
from ota.experiment.receiver import ReceiverSection, RecordSection
from ota.experiment.scheduling import SchedulingSection
from ota.experiment.section import Section
from ota.experiment.sounding import SoundingSection
from ota.experiment.transmitter import TransmitterSection
from ota.experiment.ue import UeSection

FIRST_RNTI = 17921


class Experiment(Section):
    name: str = Field("", max_length=200)
    description: str = Field("", max_length=10_000)
    link: Literal["uplink", "downlink"] = "uplink"
    seed: int = Field(1, ge=0, lt=2**63)
    slots: int = Field(200, ge=1, le=10**10)
    strict: bool = True
    carrier: CarrierSection = CarrierSection()
    tdd: TddSection | None = None
    ssb: SsbSection | None = None
    csi_rs: CsiRsSection | None = None
    dmrs: DmrsSection = DmrsSection()
    ue: tuple[UeSection, ...] = Field((UeSection(),), min_length=1, max_length=48)
    scheduling: SchedulingSection = SchedulingSection()
    adaptation: AdaptationSection = AdaptationSection()
    transmitter: TransmitterSection = TransmitterSection()
    channel: ChannelSection = ChannelSection()
    receiver: ReceiverSection = ReceiverSection()
    record: RecordSection = RecordSection()
    sounding: SoundingSection = SoundingSection()
    limits: LimitsSection = LimitsSection()
    tags: dict[str, bool | int | float | str] = Field({}, max_length=64)
    """Labels of a run, such as a position, for `ota report` to tabulate and plot against."""
    files: dict[str, str] = Field({}, max_length=64)
    """The text of each CSV file that a key names, so that a stored experiment needs nothing beside it."""

    @property
    def is_adaptive(self) -> bool:
        """Whether a closed loop chooses some of the grants."""
        return any(ue.auto_keys for ue in self.ue)

    @property
    def learns_beams(self) -> bool:
        """Whether downlink beams follow the UEs' estimates. Each UE then has a receiver of its own."""
        return any(ue.learns_beams for ue in self.ue)

    def dmrs_of(self, ue: int) -> DmrsSection:
        """Return [dmrs] with one UE's [ue.dmrs] laid over it."""
        own = {key: value for key, value in vars(self.ue[ue].dmrs).items() if value is not None}
        return self.dmrs.model_copy(update=own)

    def rnti_of(self, ue: int) -> int:
        rnti = self.ue[ue].rnti
        return FIRST_RNTI + ue if rnti is None else rnti

    def prbs_of(self, ue: int) -> tuple[int, ...]:
        """Return a UE's PRBs in the carrier, ascending; those of the first hop when it hops."""
        section = self.ue[ue]
        if section.prb_set is not None:
            return tuple(sorted(section.prb_set))
        stop = self.carrier.prbs if section.prbs is None else section.first_prb + section.prbs
        return tuple(range(section.first_prb, stop))

    def symbols_of(self, ue: int) -> range:
        """Return a UE's symbols in a whole slot."""
        section = self.ue[ue]
        if section.symbols is not None:
            return range(section.first_symbol, section.first_symbol + section.symbols)
        return range(section.first_symbol, self.carrier.symbols_per_slot)
