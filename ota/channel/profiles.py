"""Tapped delay lines (TS 38.104 G.2.1.1, TR 38.901 7.7.2) and antenna correlation (TS 38.104 G.2.3.1)."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Real
from ota.experiment.channel import Correlation

NOMINAL_DELAY_SPREAD_NS = 100.0
LINE_OF_SIGHT_DOPPLER = 0.7
"""The direct path's shift, as a share of the greatest Doppler shift."""

# Delays in ns, then powers in dB.
FIXED = {
    "TDLA30": (
        "0 10 15 20 25 50 65 75 105 135 150 290",
        "-15.5 0 -5.1 -5.1 -9.6 -8.2 -13.1 -11.5 -11 -16.2 -16.6 -26.2",
    ),
    "TDLB100": (
        "0 10 20 30 35 45 55 120 170 245 330 480",
        "0 -2.2 -0.6 -0.6 -0.3 -1.2 -5.9 -2.2 -0.8 -6.3 -7.5 -7.1",
    ),
    "TDLC300": (
        "0 65 70 190 195 200 240 325 520 1045 1510 2595",
        "-6.9 0 -7.7 -2.5 -2.4 -9.9 -8 -6.6 -7.1 -13 -14.2 -16",
    ),
}

# Delays over the delay spread, then the Rayleigh powers in dB.
SCALABLE = {
    "TDL-A": (
        "0 .3819 .4025 .5868 .4610 .5375 .6708 .5750 .7618 1.5375 1.8978 2.2242 2.1718 2.4942 2.5119 3.0582 "
        "4.0810 4.4579 4.5695 4.7966 5.0066 5.3043 9.6586",
        "-13.4 0 -2.2 -4 -6 -8.2 -9.9 -10.5 -7.5 -15.9 -6.6 -16.7 -12.4 -15.2 -10.8 -11.3 "
        "-12.7 -16.2 -18.3 -18.9 -16.6 -19.9 -29.7",
    ),
    "TDL-B": (
        "0 .1072 .2155 .2095 .2870 .2986 .3752 .5055 .3681 .3697 .5700 .5283 1.1021 1.2756 1.5474 1.7842 "
        "2.0169 2.8294 3.0219 3.6187 4.1067 4.2790 4.7834",
        "0 -2.2 -4 -3.2 -9.8 -1.2 -3.4 -5.2 -7.6 -3 -8.9 -9 -4.8 -5.7 -7.5 -1.9 "
        "-7.6 -12.2 -9.8 -11.4 -14.9 -9.2 -11.3",
    ),
    "TDL-C": (
        "0 .2099 .2219 .2329 .2176 .6366 .6448 .6560 .6584 .7935 .8213 .9336 1.2285 1.3083 2.1704 2.7105 "
        "4.2589 4.6003 5.4902 5.6077 6.3065 6.6374 7.0427 8.6523",
        "-4.4 -1.2 -3.5 -5.2 -2.5 0 -2.2 -3.9 -7.4 -7.1 -10.7 -11.1 -5.1 -6.8 -8.7 -13.2 "
        "-13.9 -13.9 -15.8 -17.1 -16 -15.7 -21.6 -22.8",
    ),
    "TDL-D": (
        "0 .035 .612 1.363 1.405 1.804 2.596 1.775 4.042 7.937 9.424 9.708 12.525",
        "-13.5 -18.8 -21 -22.8 -17.9 -20.1 -21.9 -22.9 -27.8 -23.6 -24.8 -30 -27.7",
    ),
    "TDL-E": (
        "0 .5133 .5440 .5630 .5440 .7112 1.9092 1.9293 1.9589 2.6426 3.7136 5.4524 12.0034 20.6519",
        "-22.03 -15.8 -18.1 -19.8 -22.9 -22.4 -18.6 -20.8 -22.6 -22.3 -25.6 -20.2 -29.8 -29.2",
    ),
}
_LINE_OF_SIGHT_DB = {"TDL-D": -0.2, "TDL-E": -0.03}
_LAST_DELAY_OF_CDL_E = 20.6419
"""The only number in which Tables 7.7.1-1 to -5 differ from Tables 7.7.2-1 to -5."""

BASE_STATION_CORRELATION: dict[Correlation, float] = {"low": 0, "medium": 0.9, "high": 0.9}
UE_CORRELATION: dict[Correlation, float] = {"low": 0, "medium": 0.3, "high": 0.9}


@dataclass(frozen=True, eq=False)
class DelayProfile:
    """The true statistics of a model's taps."""

    delays_s: Real
    powers: Real
    """Linear, with a sum of 1."""
    line_of_sight: float = 0.0
    """The part of `powers[0]` that does not fade."""


def delay_profile(model: str, delay_spread_ns: float | None = None) -> DelayProfile:
    """Return a model's tap delays and powers. The delay spread scales those of TR 38.901 (7.7.3)."""
    if model == "AWGN":
        return DelayProfile(np.zeros(1), np.ones(1), 1.0)
    table = model.replace("CDL", "TDL")
    delays_ns, powers_db = (np.array(row.split(), float) for row in (FIXED | SCALABLE)[table])
    if model == "CDL-E":
        delays_ns[-1] = _LAST_DELAY_OF_CDL_E
    if table in SCALABLE:
        delays_ns *= NOMINAL_DELAY_SPREAD_NS if delay_spread_ns is None else delay_spread_ns
    return normalized_profile(
        delays_ns, 10 ** (powers_db / 10), 10 ** (_LINE_OF_SIGHT_DB.get(table, -np.inf) / 10)
    )


def normalized_profile(delays_ns: Real, scattered: Real, direct: float) -> DelayProfile:
    """Return taps with these linear powers, the first of which also has a direct path."""
    powers = scattered.copy()
    powers[0] += direct
    return DelayProfile(delays_ns * 1e-9, powers / powers.sum(), float(direct / powers.sum()))


def array_correlation(antennas: int, outermost: float) -> Real:
    """Return the correlation in a uniform linear array, given that of its two outermost antennas."""
    position = np.linspace(0, 1, antennas)
    return float(outermost) ** (np.subtract.outer(position, position) ** 2)
