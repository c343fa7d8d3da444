"""What a run's measured offsets say about the radios' clocks."""

import math
from collections.abc import Mapping

from ota.plan.frame import Plan
from ota.radio.profile import Profile

_NOMINAL_XO_HZ = 40_000_000
_NEGLIGIBLE_PPM = 0.05


def clock_settings(
    profile: Profile, plan: Plan, cfo_hz: float | None, settings: Mapping[str, object]
) -> dict[str, float | int]:
    """Return the receiver's clock error against the transmitter's, and for a Pluto the trim that removes it.

    A reference that is fast by e puts the receiver's LO high and the signal low: cfo = -e * frequency.
    """
    frequency_hz = plan.experiment.carrier.frequency_hz
    if not profile.is_hardware or cfo_hz is None or not math.isfinite(cfo_hz) or not frequency_hz:
        return {}
    error = -cfo_hz / frequency_hz
    found: dict[str, float | int] = {"clock_error_ppm": round(1e6 * error, 3) + 0.0}
    if "xo_correction" in profile.keys_in_use:
        current = settings.get("xo_correction")
        if not isinstance(current, int | float):
            current = profile.xo_correction or _NOMINAL_XO_HZ
        found["suggested_xo_correction"] = round(current * (1 + error))
    return found


def advise(profile: Profile, plan: Plan, cfo_hz: float | None, settings: Mapping[str, object]) -> list[str]:
    """Put a clock error worth removing into words. `settings` are those of the radio's status."""
    found = clock_settings(profile, plan, cfo_hz, settings)
    ppm = found.get("clock_error_ppm", 0)
    if abs(ppm) < _NEGLIGIBLE_PPM:
        return []
    text = f"Clock error: the receiver is {ppm:+.2f} ppm from the transmitter (offset {cfo_hz:+,.0f} Hz)."
    if "suggested_xo_correction" in found:
        return [f"{text} To remove it: --set radio.xo_correction={found['suggested_xo_correction']}"]
    return [f"{text} A shared 10 MHz reference removes it."]
