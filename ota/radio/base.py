"""The one small protocol that every radio follows."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from ota.arrays import Complex

if TYPE_CHECKING:
    from ota.plan.frame import Plan
    from ota.radio.profile import Profile


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive received samples."""

    samples: Complex
    """[antenna, sample], C-contiguous; a converter's full scale is 1."""
    start: int
    """Index of the first sample in the stream. A jump from the last block's end is a gap of that length."""
    new_capture: bool = False
    """A gap of unknown length comes before this block. It is no loss unless the status counts one."""
    time_s: float | None = None
    """When the first sample of a capture was taken, in seconds since 1970."""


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


@runtime_checkable
class ReusableRadio(Radio, Protocol):
    """A radio that can stay open and tuned from one run to the next."""

    profile: "Profile"
    """As it was opened."""

    def mute(self) -> None:
        """End a run: stop transmitting and receiving."""

    def needs_retuning(self, profile: "Profile", plan: "Plan") -> bool: ...

    def restart(self, profile: "Profile", plan: "Plan") -> None:
        """Begin a run, with a new status and stream. It retunes only if the run needs that."""
