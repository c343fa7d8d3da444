"""What is known of a run before its first slot, kept so that a folder reads without compiling anything."""

from datetime import UTC, datetime
from importlib.metadata import version

from pydantic import BaseModel, ConfigDict, Field

from ota.plan.frame import Plan
from ota.plan.grant import Layer
from ota.plan.schedule import precoder_varies
from ota.plan.sounded import as_received

FORMAT_VERSION = 1


class RunHeader(BaseModel):
    """The content of run.json."""

    model_config = ConfigDict(frozen=True)

    format_version: int
    ota_version: str
    started: str
    name: str
    description: str
    radio: str
    recording: str = ""
    """The file that was analysed, as it was named."""
    link: str
    scs_khz: int = Field(gt=0)
    prbs: int = Field(gt=0, le=275)
    frequency_hz: float
    sample_rate_hz: float = Field(gt=0)
    scheduled_slots_per_s: int = Field(gt=0)
    """Slots that carry a received grant; fewer than all with a TDD pattern."""
    allocated_prbs: tuple[int, ...]
    """Every PRB that a received UE uses in some slot, ascending."""
    ports: tuple[Layer, ...] = Field(min_length=1)
    notes: tuple[str, ...]
    non_standard: tuple[str, ...]
    estimator: str
    equalizer: str
    antennas: tuple[tuple[int, ...], ...] | None = None
    """For each port, the transmit antennas that carry it."""

    @property
    def allocated_subcarriers(self) -> list[int]:
        return [12 * prb + offset for prb in self.allocated_prbs for offset in range(12)]

    @property
    def port_names(self) -> list[str]:
        """A short name for each entry of a per-port array."""
        several_ues = len({layer.ue for layer in self.ports}) > 1
        return [
            f"UE{layer.ue} p{layer.port}" if several_ues else f"port {layer.port}" for layer in self.ports
        ]


def describe(plan: Plan, radio: str, recording: str = "") -> RunHeader:
    """Return the header of a run that starts now."""
    plan = as_received(plan)
    grants = [plan.received_grants(slot) for slot in range(plan.ofdm.slots_per_frame)]
    spans = {part.subcarriers for slot in grants for grant in slot for part in grant.layout.parts}
    prbs = {subcarrier // 12 for span in spans for subcarrier in span}
    return RunHeader(
        format_version=FORMAT_VERSION,
        ota_version=version("ota"),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        name=plan.experiment.name,
        description=plan.experiment.description,
        radio=radio.encode(errors="replace").decode(),
        recording=recording.encode(errors="replace").decode(),
        link=plan.experiment.link,
        scs_khz=plan.ofdm.scs_khz,
        prbs=plan.ofdm.prbs,
        frequency_hz=plan.experiment.carrier.frequency_hz,
        sample_rate_hz=plan.ofdm.sample_rate_hz,
        scheduled_slots_per_s=100 * sum(map(bool, grants)),
        allocated_prbs=tuple(sorted(prbs)),
        ports=plan.received_layers,
        notes=plan.notes,
        non_standard=plan.non_standard,
        estimator=plan.experiment.receiver.estimator,
        equalizer=plan.experiment.receiver.equalizer,
        antennas=None
        if precoder_varies(plan.experiment)
        else tuple(_antennas_of(plan, layer) for layer in plan.received_layers),
    )


def _antennas_of(plan: Plan, layer: Layer) -> tuple[int, ...]:
    ue = plan.ues[layer.ue]
    return tuple(antenna for row, antenna in enumerate(ue.antennas) if ue.precoder[:, row, layer.layer].any())
