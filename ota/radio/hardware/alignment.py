"""Several units as one array: their common time, and the drift of their phases."""

import math

import numpy as np

from ota.errors import RunError
from ota.radio.hardware.calibration import Chain
from ota.radio.hardware.device import Logbook
from ota.radio.hardware.probe import MAX_SKEW_S, Paths
from ota.radio.hardware.tuning import Tuning

MIN_REFERENCE_COHERENCE = 0.5
"""0 dB of SNR on the reference path, which gives its phases to about a degree."""


def check_units(paths: Paths, tuning: Tuning, unit_channels: int, log: Logbook) -> None:
    """Check from the signal that all units keep one time. UHD only logs a later unit that has no PPS."""
    skews = _unit_skews(paths, tuning, unit_channels)
    for (first, second), skew_s in skews.items():
        if skew_s > MAX_SKEW_S:
            raise RunError(
                f"{log.device}: the clock of unit {second} is {1e6 * skew_s:.1f} µs from unit {first}'s.\n"
                "Check the PPS and the 10 MHz at both, and that their cables are of one length."
            )
    if skews:
        log.status.settings["unit_skew_ns"] = round(1e9 * max(skews.values()), 1)
    used = {channel // unit_channels for channel in tuning.tx_channels + tuning.rx_channels}
    linked = {min(used)}
    for _ in used:
        linked |= {unit for pair in skews if linked & set(pair) for unit in pair}
    if apart := sorted(used - linked):
        log.warn(
            f"no signal crosses between unit {apart[0]} and unit {min(used)}, so their common time was not "
            "checked. Unless each is cabled only to itself, check the PPS at both."
        )


def reference_chains(paths: Paths, tuning: Tuning, name: str) -> tuple[Chain, ...]:
    """Return each TX chain against the first, as the last RX channel sees it through the couplers."""
    gain, delay_s = paths.gain[-1], paths.delay_s[-1]
    for channel, coherence, delay in zip(tuning.tx_channels, paths.coherence[-1], delay_s, strict=True):
        if coherence < MIN_REFERENCE_COHERENCE or abs(delay - delay_s[0]) > MAX_SKEW_S:
            raise RunError(
                f"{name}: TX channel {channel} does not reach the reference channel, RX "
                f"{tuning.rx_channels[-1]}, or too weakly or late.\n"
                "Check its coupler and the gains, or remove radio.reference_channel."
            )
    return tuple(
        Chain(
            channel=channel,
            delay_ns=round(1e9 * float(delay - delay_s[0]), 2),
            phase_deg=round(math.degrees(np.angle(own / gain[0])), 2),
        )
        for channel, own, delay in zip(tuning.tx_channels, gain, delay_s, strict=True)
    )


def _unit_skews(paths: Paths, tuning: Tuning, unit_channels: int) -> dict[tuple[int, int], float]:
    """Return how far apart the clocks are of each two units that a signal crosses between.

    A path's delay is d + (the TX unit's lag) - (the RX unit's lag), so the paths within a unit give d.
    """
    rx, tx = np.meshgrid(
        *(np.array(side) // unit_channels for side in (tuning.rx_channels, tuning.tx_channels)), indexing="ij"
    )
    within = paths.found & (rx == tx)
    common = np.median(paths.delay_s[within]) if within.any() else 0
    skews: dict[tuple[int, int], float] = {}
    for pair in sorted(set(zip(rx[paths.found & ~within], tx[paths.found & ~within], strict=True))):
        between = paths.found & (rx == pair[0]) & (tx == pair[1])
        units = int(min(pair)), int(max(pair))
        skews[units] = max(skews.get(units, 0), abs(float(np.median(paths.delay_s[between]) - common)))
    return skews
