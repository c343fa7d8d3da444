"""Signal levels at the converters. 0 dBFS is a complex tone whose I and Q reach full scale."""

import math

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.radio.base import RadioStatus
from ota.radio.profile import Profile

_TARGET_DBFS = -18
_WEAK_DBFS = -45
_CLIP_LEVEL = 0.99
_CLIPPED_SHARE = 1e-4


def dac_scale(samples: Complex, level_dbfs: float) -> tuple[float, float]:
    """Return the factor that takes the strongest antenna to a level, short of clipping, and that level.

    Empty symbols do not count, so that the power per symbol is the same whatever the duty cycle.
    """
    power = np.abs(samples) ** 2
    peak = float(power.max(initial=0))
    if not 0 < peak < math.inf:
        raise InputError("The frame to transmit is empty, or holds values that are not finite.")
    active = np.count_nonzero(power > 1e-7 * peak, axis=1)
    rms = math.sqrt((power.sum(axis=1) / np.maximum(active, 1)).max())
    scale = min(10 ** (level_dbfs / 20) / rms, _CLIP_LEVEL / math.sqrt(peak))
    return scale, 20 * math.log10(scale * rms)


class DcRemover:
    """Subtracts the receiver's DC spur. It averages over a frame or more, to spare the centre subcarrier."""

    def __init__(self, frame_samples: int) -> None:
        self._span = frame_samples
        self._seen = 0
        self._dc: Complex | complex = 0j

    def remove(self, samples: Complex) -> None:
        """Correct [channel, sample] in place."""
        count = samples.shape[1]
        self._seen = min(self._seen + count, max(count, self._span))
        self._dc = self._dc + (samples.mean(axis=1, keepdims=True) - self._dc) * (count / self._seen)
        samples -= self._dc


class LevelMeter:
    """Watches the ADCs for clipping and for a weak signal."""

    def __init__(self, profile: Profile, channels: tuple[int, ...], slot_samples: int) -> None:
        self._profile = profile
        self._channels = channels
        self._window = slot_samples
        self._loudest = np.zeros(len(channels))
        self._clipped = np.zeros(len(channels), int)
        self._seen = 0

    def add(self, samples: Complex) -> None:
        """Measure [channel, sample] in slot-long windows, so that empty slots do not lower the level."""
        windows = samples.shape[1] // self._window
        if not windows:
            return
        self._seen += windows * self._window
        for index, row in enumerate(samples):
            slots = row[: windows * self._window].reshape(windows, -1)
            rails = slots.view(np.float32)
            power = np.vecdot(rails, rails) / self._window - np.abs(slots.mean(axis=1)) ** 2
            self._loudest[index] = max(self._loudest[index], power.max())
            if max(rails.max(), -rails.min()) >= _CLIP_LEVEL:
                self._clipped[index] += np.count_nonzero(np.abs(rails) >= _CLIP_LEVEL)

    def report(self, status: RadioStatus) -> None:
        """Add the levels to a status, and advice if they are off."""
        if not self._seen:
            return
        levels = 10 * np.log10(np.maximum(self._loudest, 1e-12))
        for channel, level in zip(self._channels, levels, strict=True):
            status.settings[f"rx{channel}_level_dbfs"] = round(float(level), 1)
        status.counters["clipped"] = int(self._clipped.sum())
        clipped = self._clipped / (2 * self._seen)
        strongest = float(levels.max())
        if clipped.max() > _CLIPPED_SHARE:
            # Clipping hides how strong the signal is, so the heavier it is, the larger the step.
            change = min(_TARGET_DBFS - strongest, -6) - 20 * clipped.max()
            status.warnings.append(
                f"The ADC is clipping: {100 * clipped.max():.2g}% of the values on RX channel "
                f"{self._channels[clipped.argmax()]} are at full scale. {self._advice(status, change)}"
            )
        elif strongest < _WEAK_DBFS:
            status.warnings.append(
                f"The received signal is weak: {strongest:.0f} dBFS, where {_TARGET_DBFS} is ideal. "
                f"Check the cables. {self._advice(status, _TARGET_DBFS - strongest)}"
            )
        else:
            status.warnings += [
                f"RX channel {channel} is weak: {level:.0f} dBFS, against {strongest:.0f} on the strongest. "
                "Check its cable, or leave it out of radio.rx_channels."
                for channel, level in zip(self._channels, levels, strict=True)
                if level < min(_WEAK_DBFS, strongest - 15)
            ]

    def _advice(self, status: RadioStatus, change_db: float) -> str:
        gain = status.settings.get("rx_gain_db")
        if not isinstance(gain, int | float):
            return f"Change the level by {change_db:+.0f} dB."
        limits = self._profile.limits
        low = -math.inf if limits.min_rx_gain_db is None else limits.min_rx_gain_db
        high = math.inf if limits.max_rx_gain_db is None else limits.max_rx_gain_db
        wanted = round(gain + change_db)
        possible = min(max(wanted, low), high)
        advice = (
            f"Try --set radio.rx_gain_db={possible:g}" if possible != gain else "The RX gain is at its limit"
        )
        if wanted < possible:
            return f"{advice}; add {possible - wanted:.0f} dB of attenuation too, or lower radio.tx_gain_db."
        if wanted > possible:
            return (
                f"{advice}; find the other {wanted - possible:.0f} dB in the attenuator or radio.tx_gain_db."
            )
        return f"{advice}."
