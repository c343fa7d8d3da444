"""The experiment: what is sent, over what channel, and how it is received."""

from typing import Literal

from ota.experiment.channel import ChannelSection, UeChannelSection
from ota.experiment.receiver import LimitsSection, ReceiverSection, RecordSection
from ota.experiment.section import Section


class CarrierSection(Section):
    scs_khz: Literal[15, 30, 60, 120] = 30
    prbs: int = 24
    first_crb: int = 0
    cell_id: int = 1
    frequency_hz: float = 2.44e9
    sample_rate_hz: float | None = None
    phase_compensation: bool = True


class UeSection(Section):
    channel: UeChannelSection = UeChannelSection()


class Experiment(Section):
    name: str = ""
    description: str = ""
    link: Literal["uplink", "downlink"] = "uplink"
    seed: int = 1
    slots: int = 200
    strict: bool = True
    carrier: CarrierSection = CarrierSection()
    ue: tuple[UeSection, ...] = (UeSection(),)
    channel: ChannelSection = ChannelSection()
    receiver: ReceiverSection = ReceiverSection()
    record: RecordSection = RecordSection()
    limits: LimitsSection = LimitsSection()
