"""The [limits] section."""

from pydantic import Field

from ota.experiment.section import Section


class LimitsSection(Section):
    """A run that misses one of these exits with status 1."""

    max_evm_percent: float | None = Field(None, ge=0)
    max_nmse_db: float | None = None
    max_bler: float | None = Field(None, ge=0, le=1)
    max_slots_lost: int | None = Field(None, ge=0)
