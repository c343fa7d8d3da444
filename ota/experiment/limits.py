"""The [limits] section."""

from typing import Self

from pydantic import Field, model_validator

from ota.experiment.section import Section


class LimitsSection(Section):
    """A run that misses one of these exits with status 1."""

    max_evm_percent: float | None = Field(None, ge=0)
    max_nmse_db: float | None = None
    max_bler: float | None = Field(None, ge=0, le=1)
    max_slots_lost: int | None = Field(None, ge=0)
    max_port_evm_percent: float | None = Field(None, ge=0)
    """Held against every port, as are the next three."""
    min_sinr_db: float | None = None
    min_power_db: float | None = None
    max_power_db: float | None = None
    max_cfo_hz: float | None = Field(None, ge=0)
    """Of either sign."""
    min_slots: int | None = Field(None, ge=0)
    max_port_faults: int | None = Field(None, ge=0)
    max_events: int | None = Field(None, ge=0)
    baseline_db: float = Field(1, ge=0)
    """How much worse than in the run of --baseline a port's EVM, SINR or power may be."""
    conformance: bool = False
    """Every requirement that `ota measure` checks must be met."""

    @model_validator(mode="after")
    def _power_range(self) -> Self:
        low, high = self.min_power_db, self.max_power_db
        if low is not None and high is not None and low > high:
            raise ValueError("min_power_db is above max_power_db, so no run could pass")
        return self
