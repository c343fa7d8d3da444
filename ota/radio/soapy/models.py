"""What UHD does differently for each family of USRPs, as read in its source."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Model:
    sources_at_open: bool = False
    """The reference and the PPS are device arguments, as the converters are synchronized only then."""
    keep_bandwidth: bool = False
    """A change of bandwidth initializes the daughterboard again, which returns both LOs to 2.5 GHz."""
    unreliable_lo_sensor: bool = False
    timed_tuning: bool = True
    zero_delay_references_hz: Mapping[float, tuple[float, ...]] | None = None
    """For each master clock, the references from which its phase repeats. None: this is not known."""
    antenna_names: Mapping[str, str] = field(default_factory=dict)
    """Names that are accepted, and read back as others."""


MODELS = {
    "x300": Model(
        sources_at_open=True,
        unreliable_lo_sensor=True,
        zero_delay_references_hz={200e6: (10e6,), 184.32e6: (11.52e6, 23.04e6, 30.72e6)},
    ),
    "n3xx": Model(sources_at_open=True, keep_bandwidth=True),
    "x4xx": Model(sources_at_open=True, timed_tuning=False, antenna_names={"TX/RX": "TX/RX0", "RX2": "RX1"}),
}


def model_of(*names: str) -> Model:
    """Look a family up by UHD's `type`, or by a board's name such as `ni-n3xx-316E375` or `N310`."""
    known = {**MODELS, "x310": MODELS["x300"], "n310": MODELS["n3xx"], "n300": MODELS["n3xx"]}
    return next((model for name in names for key, model in known.items() if key in name.lower()), Model())
