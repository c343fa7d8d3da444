"""What every section of an experiment or profile has in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """An immutable table of keys, in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
