"""The [adaptation] section, and what a presenter may change while a closed loop runs."""

from typing import Annotated, Literal

from pydantic import Field

from ota.experiment.precoding import Codebook
from ota.experiment.section import Section

Auto = Literal["auto"]
Port = Annotated[int, Field(ge=0, le=7)]
_CHANNEL_KEYS = {"snr_db", "speed_kmh", "dead_tx", "swap_tx"}


class AdaptationSection(Section):
    delay_slots: int = Field(4, ge=1, le=1000)
    """From the slot that was measured to the first that follows its grant."""
    target_bler: float = Field(0.1, gt=0, lt=1)


class Steering(Section):
    """Changes to the one UE of a running experiment. Absent: as the experiment says.

    Nothing else can be steered: no gain, no frequency and no allocation.
    """

    rank: Annotated[int, Field(ge=1, le=8)] | Auto | None = None
    tpmi: Annotated[int, Field(ge=0, le=1023)] | Auto | None = None
    mcs: Annotated[int, Field(ge=0, le=31)] | Auto | None = None
    codebook: Codebook | None = None
    dmrs_type: Literal["type1", "type2", "etype1", "etype2"] | None = None
    ptrs_ports: Literal[0, 1, 2] | None = None
    snr_db: float | None = Field(None, ge=-20, le=60)
    speed_kmh: float | None = Field(None, ge=0, le=500)
    dead_tx: tuple[Port, ...] | None = Field(None, max_length=7)
    swap_tx: tuple[Port, Port] | tuple[()] | None = None

    @property
    def channel(self) -> dict[str, object]:
        """The keys of [channel] among them, which only the loopback has."""
        return self.model_dump(include=_CHANNEL_KEYS, exclude_none=True)

    @property
    def on_air(self) -> "Steering":
        """The rest, which is all that a receiver may know."""
        return self.model_copy(update=dict.fromkeys(_CHANNEL_KEYS))
