"""The [channel] section, which only the loopback reads."""

from ota.experiment.section import Section


class ChannelSection(Section):
    model: str = "AWGN"
    rx_antennas: int | None = None
    snr_db: float = 30
    doppler_hz: float = 0
    cfo_hz: float = 0


class UeChannelSection(Section):
    """[ue.channel]: how one UE's path differs from [channel]."""
