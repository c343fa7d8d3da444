"""The [receiver] and [record] sections."""

from typing import Literal

from pydantic import Field

from ota.experiment.section import Section


class ReceiverSection(Section):
    decode: bool = True
    harq_transmissions: int = Field(1, ge=1, le=8)
    ldpc_iterations: int = Field(20, ge=1, le=200)
    estimator: Literal["joint", "despread"] = "joint"
    max_cfo_hz: float = Field(200e3, ge=0, le=10e6)
    ue: int | None = Field(None, ge=0)
    """Receive as this UE, knowing only its grant. Absent: every grant is known."""
    co_scheduled: Literal["detect", "flags", "ignore"] = "detect"
    """How a UE learns of other UEs' ports."""
    use_ptrs: bool = True
    evm_reference: Literal["auto", "sent", "nearest"] = "auto"


class RecordSection(Section):
    channel_every: int = Field(20, ge=0)
    """Keep the channel estimate of every Nth slot; 0 keeps none."""
