"""The [zmq] section of a profile: where and how bare complex64 samples are exchanged."""

from typing import Literal

from pydantic import Field

from ota.experiment.section import Section


class RawSection(Section):
    pattern: Literal["push", "req", "pub"] = "push"
    """PUSH/PULL, REQ/REP or PUB/SUB."""
    tx_addresses: tuple[str, ...] = Field((), max_length=64)
    """Where transmitted samples are offered, one address per antenna."""
    rx_addresses: tuple[str, ...] = Field((), max_length=64)
    """Where received samples are fetched, one address per antenna."""
    tx_connects: bool = False
    """Connect to `tx_addresses` instead of listening on them."""
    request: Literal["gnuradio", "srsran"] = "gnuradio"
    """A request is an item count, or one dummy byte. Both are answered."""
    pass_tags: bool = False
    """Messages begin with GNU Radio's tag header, whose sample offset reveals loss."""
    tx_level_dbfs: float = Field(-15, ge=-120, le=60)
    """Mean power of the strongest antenna, where an amplitude of 1 is 0 dB."""
    timeout_s: float = Field(30, gt=0, le=86400)
    """The run fails when no samples come for this long."""
