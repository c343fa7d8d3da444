"""The [receiver] and [record] sections."""

import re
from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from ota.experiment.section import Section
from ota.plugins import BUILT_IN, NAME


class ReceiverSection(Section):
    decode: bool = True
    harq_transmissions: int = Field(1, ge=1, le=8)
    ldpc_iterations: int = Field(20, ge=1, le=200)
    estimator: str = "joint"
    equalizer: str = "mmse"
    max_cfo_hz: float = Field(200e3, ge=0, le=10e6)
    ue: int | None = Field(None, ge=0)
    """Receive as this UE, knowing only its grant. Absent: every grant is known."""
    co_scheduled: Literal["detect", "flags", "ignore"] = "detect"
    """How a UE learns of other UEs' ports."""
    use_ptrs: bool = True
    evm_reference: Literal["auto", "sent", "nearest"] = "auto"

    @field_validator("estimator", "equalizer")
    @classmethod
    def _is_a_name(cls, name: str, info: ValidationInfo) -> str:
        """Whether a user's block exists is left to the receiver, so that a stored run opens without it."""
        built_in, name = (
            BUILT_IN["estimator" if info.field_name == "estimator" else "equalizer"],
            name.strip(),
        )
        if not re.fullmatch(NAME, name) or name.endswith(".py"):
            raise ValueError(f"must be {', '.join(built_in)} or a registered name; give a file with --plugin")
        return name.lower() if name.lower() in built_in else name


class RecordSection(Section):
    channel_every: int = Field(20, ge=0)
    """Keep the channel estimate of every Nth slot; 0 keeps none."""
