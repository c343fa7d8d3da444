"""The [channel] keys resolved for a plan: all that the sample stream and the true channel both depend on.

In the receiver's samples n, an antenna sends u[n] = x((n - delay) / clock_ratio) times its oscillator.
Each path delays and weights u, and the sum is turned by the receive oscillator before noise is added.
"""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.channel import profiles
from ota.channel.fading import Cables, Fading
from ota.channel.oscillator import Oscillator
from ota.channel.power import signal_power
from ota.channel.seeds import Stream
from ota.errors import InputError
from ota.experiment.channel import MAX_ANTENNAS, ChannelSection, UeChannelSection
from ota.plan.frame import Plan

DEFAULT_BACKOFF_DB = 15.0
_REPLACED_KEYS = {"model", "doppler_hz", "delay_spread_ns", "correlation", "phase_noise_hz"}


@dataclass(frozen=True)
class _Sender:
    """One transmitter as the receiver sees it: a UE in the uplink, the base station in the downlink."""

    ue: int
    antennas: range
    groups: tuple[int, ...]
    own: UeChannelSection
    keys: ChannelSection
    """[channel] with the UE's replacements."""


def rx_antennas(plan: Plan) -> int:
    """Return the number of antennas on which the loopback receives."""
    if plan.experiment.channel.rx_antennas:
        return plan.experiment.channel.rx_antennas
    cabled = all(sender.keys.model == "AWGN" for sender in _senders(plan))
    return plan.antennas if cabled else len(plan.received_layers)


def slowest_doppler_hz(plan: Plan) -> float | None:
    """Return the Doppler shift of the path that fades most slowly, or None if none fades."""
    return min((s.keys.doppler_hz for s in _senders(plan) if s.keys.model != "AWGN"), default=None)


class Scene:
    """The seeded channel of a plan. Antennas are the waveform's and the receiver's; delays are in samples."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.keys = plan, plan.experiment.channel
        self.tx, self.rx = plan.antennas, rx_antennas(plan)
        if max(self.tx, self.rx) > MAX_ANTENNAS:
            raise InputError(
                f"channel: the loopback simulates up to {MAX_ANTENNAS} antennas at each end, not "
                f"{max(self.tx, self.rx)}. Use fewer UEs or antenna ports."
            )
        self._senders = _senders(plan)
        self._tx_cables, self._rx_cables = self._cables("swap_tx", self.tx), self._cables("swap_rx", self.rx)
        self._profiles = [profiles.delay_profile(s.keys.model, s.keys.delay_spread_ns) for s in self._senders]
        self._cabled = Cables(self.tx, self.rx)
        self._fading = [self._fade(*pair) for pair in zip(self._senders, self._profiles, strict=True)]
        self.doppler_hz = max((fading.doppler_hz for fading in self._fading if fading), default=0.0)
        self.clock_ratio = 1 + self.keys.clock_ppm * 1e-6
        self._place_taps()
        self._weigh_links()
        self._make_oscillators()
        self._set_levels()

    def gains(self, samples: Real) -> Complex:
        """Return the tap gains at moments given in samples, [moment, tx, rx, tap]."""
        gains = np.zeros((len(samples), self.tx, self.rx, self.tap_delays.shape[1]), np.complex64)
        for sender, fading in zip(self._senders, self._fading, strict=True):
            antennas = slice(sender.antennas.start, sender.antennas.stop)
            if fading:
                paths = fading.gains(samples / self.plan.ofdm.sample_rate_hz)
                gains[:, antennas, :, : paths.shape[-1]] = paths
            else:
                gains[:, antennas, :, 0] = self._cabled.matrix[antennas]
        if self.keys.swap_tx or self.keys.swap_rx:
            gains = gains[:, self._tx_cables][:, :, self._rx_cables]
        return gains * self._link_gains[:, :, None]

    def warnings(self) -> list[str]:
        """Name the keys that are set but have no effect on the models in use."""
        models = {sender.keys.model for sender in self._senders}
        idle = [] if models & profiles.SCALABLE.keys() else ["delay_spread_ns"]
        if models == {"AWGN"}:
            idle += ["doppler_hz", "correlation"]
        return [
            f"channel.{key} has no effect on {' and '.join(sorted(models))}."
            for key in idle
            if any(getattr(sender.keys, key) != getattr(ChannelSection(), key) for sender in self._senders)
        ]

    def _fade(self, sender: _Sender, profile: profiles.DelayProfile) -> Fading | None:
        if sender.keys.model == "AWGN":
            return None
        level = sender.keys.correlation
        ends = profiles.UE_CORRELATION[level], profiles.BASE_STATION_CORRELATION[level]
        at_tx, at_rx = ends if self.plan.experiment.link == "uplink" else reversed(ends)
        tx_correlation = profiles.array_correlation(len(sender.antennas), at_tx)
        if self.plan.experiment.link == "downlink":
            same_trp = np.equal.outer(sender.groups, sender.groups)
            tx_correlation = tx_correlation * same_trp
        rx_correlation = profiles.array_correlation(self.rx, at_rx)
        seed = self.plan.experiment.seed
        return Fading(profile, sender.keys.doppler_hz, tx_correlation, rx_correlation, seed, sender.ue)

    def _place_taps(self) -> None:
        per_ns = self.plan.ofdm.sample_rate_hz * 1e-9
        taps = max(len(profile.delays_s) for profile in self._profiles)
        delays_ns = np.empty((self.tx, taps))
        for sender, profile in zip(self._senders, self._profiles, strict=True):
            padded = np.pad(profile.delays_s * 1e9, (0, taps - len(profile.delays_s)))
            delays_ns[sender.antennas] = (
                padded + sender.own.delay_ns + self._by_group("trp_delay_ns", sender)[:, None]
            )
        delays_ns = delays_ns[self._tx_cables] + self._by_antenna("tx_delay_ns", self.tx)[:, None]
        self.tap_delays: Real = delays_ns * per_ns
        """[tx, tap]"""
        self.rx_delays: Real = self._by_antenna("rx_delay_ns", self.rx) * per_ns
        self.delay = self.keys.delay_ns * per_ns
        self.flat = not (self.tap_delays.any() or self.rx_delays.any() or self.doppler_hz)
        """The paths are one fixed matrix."""
        if not self.flat:  # The taps are interpolated anyway, so they take the fraction of a sample for free.
            self.tap_delays = self.tap_delays + self.delay % 1
            self.delay //= 1

    def _weigh_links(self) -> None:
        path_db = np.concatenate([s.own.power_db + self._by_group("trp_power_db", s) for s in self._senders])
        chains = []
        for end, count in ("tx", self.tx), ("rx", self.rx):
            gain = 10 ** (self._by_antenna(f"{end}_gain_db", count) / 20)
            gain[self._antennas(f"dead_{end}", count)] = 0
            chains.append(gain * np.exp(1j * np.radians(self._by_antenna(f"{end}_phase_deg", count))))
        paths = 10 ** (path_db[self._tx_cables] / 20)
        self._link_gains = np.outer(paths * chains[0], chains[1]).astype(np.complex64)

    def _make_oscillators(self) -> None:
        ofdm, seed = self.plan.ofdm, self.plan.experiment.seed
        self.rx_oscillator = Oscillator(
            ofdm, self.keys.cfo_hz, self.keys.rx_phase_noise_hz, seed, Stream.RX_PHASE
        )
        self.tx_oscillators: dict[Oscillator, list[int]] = {}
        """Each oscillator and the antennas that it drives."""
        for sender in self._senders:
            offsets = sender.own.cfo_hz + self._by_group("trp_cfo_hz", sender)
            driven: dict[tuple[int, float], list[int]] = {}
            for antenna, group, offset in zip(sender.antennas, sender.groups, offsets, strict=True):
                driven.setdefault((0 if self.keys.shared_oscillator else group, offset), []).append(antenna)
            for (group, offset), antennas in driven.items():
                linewidth = sender.keys.phase_noise_hz
                oscillator = Oscillator(ofdm, offset, linewidth, seed, Stream.TX_PHASE, sender.ue, group)
                self.tx_oscillators[oscillator] = antennas

    def _set_levels(self) -> None:
        keys = self.keys
        covariance = self._cabled.tx_covariance.astype(complex)
        for sender, fading in zip(self._senders, self._fading, strict=True):
            if fading:
                covariance[np.ix_(sender.antennas, sender.antennas)] = fading.tx_covariance
        per_element, self.signal_power = signal_power(
            self.plan, {ue.index: covariance[np.ix_(ue.antennas, ue.antennas)] for ue in self.plan.ues}
        )
        self.noise_power = per_element / 10 ** (keys.snr_db / 10)
        """Per sample and so per resource element, before the converter's gain."""
        self.has_converter = keys.adc_backoff_db is not None or keys.adc_bits is not None
        backoff_db = DEFAULT_BACKOFF_DB if keys.adc_backoff_db is None else keys.adc_backoff_db
        wanted = 10 ** (-backoff_db / 10) / (self.signal_power + self.noise_power)
        self.converter_gain = float(np.sqrt(wanted)) if self.has_converter else 1.0
        quadrature = 10 ** (keys.iq_gain_db / 20) * np.exp(1j * np.radians(keys.iq_phase_deg))
        self.iq_direct, self.iq_image = complex(1 + quadrature.conj()) / 2, complex(1 - quadrature) / 2
        """y becomes iq_direct y + iq_image conj(y): the Q branch alone has the wrong gain and phase."""

    def _by_antenna(self, key: str, count: int) -> Real:
        values = getattr(self.keys, key) or (0.0,) * count
        if len(values) != count:
            raise InputError(
                f"channel.{key}: has {len(values)} values for {count} antennas. Give one for each."
            )
        return np.array(values, float)

    def _by_group(self, key: str, sender: _Sender) -> Real:
        count = 1 + max(max(other.groups) for other in self._senders)
        values = getattr(self.keys, key) or (0.0,) * count
        if len(values) != count:
            raise InputError(
                f"channel.{key}: has {len(values)} values, but the experiment has {count} "
                f"TRP{'s' * (count > 1)} or antenna group{'s' * (count > 1)}. Give one for each."
            )
        return np.array(values, float)[list(sender.groups)]

    def _antennas(self, key: str, count: int) -> list[int]:
        antennas = list(getattr(self.keys, key))
        if antennas and max(antennas) >= count:
            raise InputError(f"channel.{key}: there is no antenna {max(antennas)}. Use 0 to {count - 1}.")
        return antennas

    def _cables(self, key: str, count: int) -> Index:
        """Return the place in the array to which each chain is cabled."""
        places, crossed = np.arange(count), self._antennas(key, count)
        places[crossed] = crossed[::-1]
        return places


def _senders(plan: Plan) -> list[_Sender]:
    experiment = plan.experiment

    def sender(ue: int, antennas: range, groups: tuple[int, ...]) -> _Sender:
        own = experiment.ue[ue].channel
        replaced = own.model_dump(include=_REPLACED_KEYS, exclude_none=True)
        return _Sender(ue, antennas, groups, own, experiment.channel.model_copy(update=replaced))

    if experiment.link == "uplink":
        return [sender(ue.index, ue.antennas, ue.antenna_oscillators) for ue in plan.ues]
    if len(plan.received_ues) > 1 and any(ue.channel != UeChannelSection() for ue in experiment.ue):
        raise InputError(
            "ue.channel: in the downlink each UE has a receiver of its own, but this run receives all "
            "UEs at once. Set receiver.ue to the UE whose channel is simulated, or remove [ue.channel]."
        )
    groups = np.zeros(plan.antennas, int)
    for ue in plan.ues:
        groups[ue.antennas] = np.maximum(groups[ue.antennas], ue.antenna_oscillators)
    return [sender(plan.received_ues[0].index, range(plan.antennas), tuple(groups.tolist()))]
