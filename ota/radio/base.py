"""The one small protocol that every radio follows."""

from dataclasses import dataclass, field
from typing import Protocol

from ota.arrays import Complex


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive received samples."""

    samples: Complex
    """[antenna, sample], C-contiguous; a converter's full scale is 1."""
    start: int
    """Index of the first sample in the stream. A jump from the last block's end is a gap of that length."""
    new_capture: bool = False
    """A gap of unknown length comes before this block. It is no loss unless the status counts one."""


@dataclass
class RadioStatus:
    """What a radio has to say about a run. Plain JSON values only."""

    labels: list[str] = field(default_factory=list)
    """Shown with every result, such as "simulated" or "spatial channel emulated"."""
    counters: dict[str, int] = field(default_factory=dict)
    """Faults by kind: overflow, underflow, late and so on."""
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, float | int | str] = field(default_factory=dict)
    """As read back from the device."""


class Radio(Protocol):
    """A device, open until `close`, which also mutes it."""

    cyclic: bool
    """True: send one whole frame, once, and the radio repeats it. False: send slot after slot."""
    rx_antennas: int

    def send(self, samples: Complex) -> None:
        """Transmit samples, [antenna, sample], as the transmitter made them; the radio scales them."""

    def finish(self) -> None:
        """Say that nothing more will be sent, so that samples still in flight can be received."""

    def receive(self) -> Block | None:
        """Return the next samples, or None when there are none until more are sent."""

    def status(self) -> RadioStatus: ...

    def close(self) -> None: ...
