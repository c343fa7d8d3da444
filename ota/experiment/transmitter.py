"""The [transmitter] section: how our waveform is shaped, and what `ota measure` is told of the device."""

from typing import Literal

from pydantic import Field

from ota.experiment.section import Section

DeviceClass = Literal["pc1", "pc1.5", "pc2", "pc3", "wide-area", "medium-range", "local-area"]


class TransmitterSection(Section):
    filter: bool = False
    """Confines the spectrum to the channel."""
    window_ns: float = Field(0, ge=0, le=5000)
    """Each symbol fades into the next over this time, centred on their boundary."""
    output_power_dbm: float = Field(23, ge=-40, le=100)
    """Chooses a UE's limits on carrier leakage and IQ image. It does not set the power."""
    device_class: DeviceClass | None = None
    """Chooses the limits on ACLR and frequency error. Absent: pc3 for a UE, wide-area for a base station."""
