"""The [ue.precoding] section."""

from ota.experiment.section import Section


class PrecodingSection(Section):
    antenna_ports: int | None = None
    codebook: str | None = None
    tpmi: int | None = None
