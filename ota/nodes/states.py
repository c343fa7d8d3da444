"""The control messages. Each carries a node's whole state, so they are idempotent and may be lost."""

import hashlib
import json
from typing import Annotated, Any

from pydantic import BaseModel, Field

from ota.experiment.schema import Experiment
from ota.pipeline.feed import Acknowledgement
from ota.plan.schedule import GrantChange
from ota.radio.base import RadioStatus
from ota.radio.profile import Role

Count = Annotated[int, Field(ge=0, le=1 << 62)]

_NOT_ON_AIR = {
    "name",
    "description",
    "slots",
    "strict",
    "channel",
    "receiver",
    "record",
    "limits",
    "adaptation",
    "tags",
    "sounding",
}


class TxRequest(BaseModel):
    """What the transmitter is to send."""

    slots: Count = 0
    """Empty ones included."""
    slots_per_message: int = Field(1, ge=1, le=8)
    feedback: bool = False


class Feedback(BaseModel):
    """HARQ feedback and grants, from the receiver through the radio node to the transmitter."""

    acknowledgements: list[Acknowledgement] = []
    grants: list[GrantChange] = []
    complete_through: Count = 0
    """Transmitted slots whose feedback is complete."""


class State(BaseModel):
    sent: Count = 0
    """Sample messages sent to this peer, which reveals the loss of the last ones."""
    taken: Count = 0
    """Cumulative acknowledgement of the peer's sample messages, which opens its window."""
    exhausted: bool = False
    """No more samples will be sent."""
    ended: bool = False
    error: str | None = None
    digests: dict[str, str] = {}
    experiment: str = ""
    """As TOML, until the radio node has answered. One that serves run after run takes it from here."""


class TxState(State):
    slots_sent: Count = 0


class RxState(State):
    order: TxRequest | None = None
    """Set once the receiver is ready for samples."""
    acknowledgements: list[Acknowledgement] = []
    """The latest of each HARQ process."""
    grants: list[GrantChange] = []
    """Those that the transmitter has yet to follow."""
    cfo_hz: float | None = None
    """The run's mean, from which the radio node works out its clock error."""


class RadioState(State):
    refused: bool = False
    name: str = ""
    role: Role = "both"
    simulated: bool = False
    rx_antennas: int = Field(0, ge=0, le=1024)
    profile: dict[str, Any] = {}
    status: RadioStatus = RadioStatus()
    order: TxRequest | None = None
    """For the tx node; set once every node that the radio needs is there."""
    holds_frame: bool = False
    """A device is repeating the frame, or the loopback needs no more than repeats of it."""
    feedback: Feedback = Feedback()
    capture_times_s: dict[int, float] = {}
    """When the latest captures began, by their numbers."""


def digests(experiment: Experiment) -> dict[str, str]:
    """Fingerprint each section that shapes the waveform, and under "channel" what the loopback does to it."""
    sections = experiment.model_dump(mode="json", exclude=_NOT_ON_AIR)
    paths = [ue.pop("channel", None) for ue in sections["ue"]]
    sections["receiver.harq_transmissions"] = experiment.receiver.harq_transmissions
    sections["channel"] = [experiment.channel.model_dump(mode="json"), paths, experiment.receiver.ue]
    return {
        name: hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:12]
        for name, keys in sections.items()
    }
