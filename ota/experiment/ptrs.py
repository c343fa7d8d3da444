"""The [ue.ptrs] section."""

from ota.experiment.section import Section


class PtrsSection(Section):
    time_density: int | None = None
    frequency_density: int | None = None
    re_offset: int = 0
    max_ports: int = 1
    association: int = 0
    boost: bool = True
