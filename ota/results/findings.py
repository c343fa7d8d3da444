"""What a run noticed beside its measurements. None stands for what was not looked for."""

from pydantic import BaseModel


class Incident(BaseModel):
    """An event in the stream, or a fault of the port check."""

    kind: str
    start_sample: int
    message: str


class Doubt(BaseModel):
    """Where a run's numbers contradict each other, and the likeliest cause."""

    kind: str
    metrics: list[str]
    """Those that it makes unreliable, which then pass no limit."""
    message: str


class Findings(BaseModel):
    """Keys of the summary that no slot's line tells. They are kept in state.json while the run goes."""

    slots_missing: int | None = None
    events: list[Incident] | None = None
    events_omitted: int | None = None
    port_faults: list[Incident] | None = None
    doubts: list[Doubt] | None = None


class RunFindings(Findings):
    """With those that the summary holds elsewhere."""

    arrived: list[bool | None] = []
    """For each port."""
    warnings: list[str] = []
