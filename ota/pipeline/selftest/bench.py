"""The radio under test, and what the steps have learnt about it so far."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ota.arrays import Complex, Real
from ota.plan.frame import Plan
from ota.radio.hardware.radio import HardwareRadio
from ota.radio.profile import Profile

_FLOOR = 1e-14


@dataclass
class Step:
    """The outcome of one step."""

    summary: str
    changes: list[str] = field(default_factory=list)
    """What is wrong, and what to change. With none, it has passed."""
    rows: list[dict[str, Any]] = field(default_factory=list)
    checked: bool = True
    blocks: bool = False
    """The later steps cannot be made."""
    name: str = ""

    @property
    def verdict(self) -> Literal["pass", "fail", "not checked"]:
        return "fail" if self.changes else "pass" if self.checked else "not checked"


@dataclass(frozen=True)
class Gains:
    level_dbfs: float
    tx_db: float
    rx_db: float

    @property
    def total_db(self) -> float:
        return self.level_dbfs + self.tx_db + self.rx_db


class Bench:
    """Opens the profile's chains as they are: with no calibration, no virtual array and no DC removal."""

    def __init__(self, profile: Profile, plan: Plan) -> None:
        """`plan` has one layer on one antenna."""
        self.profile, self.plan = profile, plan
        spare = () if profile.reference_channel is None else (profile.reference_channel,)
        self.tx_channels, self.rx_channels = profile.tx_channels, profile.rx_channels + spare
        plain = {"calibration": None, "virtual": None, "reference_channel": None, "remove_dc": False}
        self.plain = profile.model_copy(update=plain | {"rx_channels": self.rx_channels})
        self.array_plan = replace(plan, antennas=max(len(self.tx_channels), 1))
        self.rate_hz, self.period = plan.ofdm.sample_rate_hz, plan.ofdm.frame_samples
        self.radio: HardwareRadio | None = None
        self.faults: Counter[str] = Counter()
        self.settings: dict[str, Any] = {}
        """As read back after the first tuning."""
        self.found: dict[str, Any] = {}
        """Keys for the profile that is written."""
        self.spectra: dict[str, Real] = {}
        self.safe = Gains(0, 0, 0)
        """At which all transmitters together are known not to clip."""
        self.coupling_db = -math.inf
        """The level on the strongest RX channel with all transmitters on, less `Gains.total_db`."""
        self.has_failed = False
        self.cfo_hz = 0.0
        self.tone_dbfs: Real = np.empty((0, 0))
        """[rx, tx]; -inf where nothing arrived."""

    def open(self) -> list[str]:
        """Return the warnings that setting it up gave."""
        self.radio = HardwareRadio(self.plain, self.array_plan)
        status = self.radio.status()
        self.settings = status.settings
        return status.warnings

    def close(self) -> None:
        if self.radio:
            self.radio.close()

    @property
    def asked(self) -> Gains:
        """The profile's own gains. Its TX gain is never exceeded."""
        tx_db = self.gain_range("tx")[0] if self.profile.tx_gain_db is None else self.profile.tx_gain_db
        return Gains(self.profile.tx_level_dbfs, tx_db, self.settings.get("rx_gain_db", 0))

    def gain_range(self, side: str) -> tuple[float, float]:
        def ends(key: str) -> list[float]:
            known = (self.settings.get(key), getattr(self.profile.limits, key))
            return [end for end in known if end is not None] or [getattr(self.profile, key[4:]) or 0]

        return max(ends(f"min_{side}_gain_db")), min(ends(f"max_{side}_gain_db"))

    def set(self, gains: Gains, tx: int | None = None, retune: bool = False, **keys: Any) -> HardwareRadio:
        """Mute, and get ready to send on one TX channel or on all. By default it captures one frame."""
        assert self.radio is not None
        self.faults.update(self.radio.status().counters)
        levels = {"tx_level_dbfs": gains.level_dbfs, "tx_gain_db": gains.tx_db, "rx_gain_db": gains.rx_db}
        channels = {"tx_channels": self.tx_channels if tx is None else (tx,)}
        profile = self.plain.model_copy(
            update=levels | channels | {"mode": "capture", "capture_frames": 1} | keys
        )
        self.radio.restart(profile, self.array_plan if tx is None else self.plan, retune)
        return self.radio

    def capture(self, gains: Gains, period: Complex | None, tx: int | None = None) -> Complex:
        """Return the last frame's length of a capture, [rx, sample]."""
        return self.set(gains, tx).capture(period)[:, -self.period :]


def decibels(power: Any) -> Any:
    return 10 * np.log10(np.maximum(power, _FLOOR))


def level_dbfs(samples: Complex) -> Real:
    """Of each channel, without its DC."""
    return decibels(np.var(samples, axis=1))


def peak_dbfs(samples: Complex) -> float:
    """Of the highest I or Q value, without the DC."""
    return float(
        decibels(np.abs((samples - samples.mean(axis=1, keepdims=True)).view(np.float32)).max() ** 2)
    )
