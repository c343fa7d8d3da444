"""The [channel] keys resolved for a plan: all that the sample stream and the true channel both depend on.

In the receiver's samples n, an antenna sends u[n] = x((n - delay) / clock_ratio) times its oscillator,
where x has passed its front end. Each path delays and weights u, and the sum is turned by the
receive oscillator before noise is added.
"""

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.channel import power
from ota.channel.events import Events
from ota.channel.models import MODELS, idle_keys, rx_antennas
from ota.channel.oscillator import Oscillator
from ota.channel.phase_noise import spectrum_of
from ota.channel.seeds import Stream, generator
from ota.channel.senders import Sender, interferers, senders
from ota.channel.transmitter import FrontEnd, iq_weights
from ota.errors import InputError
from ota.experiment.channel import MAX_ANTENNAS
from ota.plan.frame import Plan

DEFAULT_BACKOFF_DB = 15.0


def slowest_doppler_hz(plan: Plan) -> float | None:
    """Return the Doppler shift of the path that fades most slowly, or None if none fades."""
    fading = [sender for sender in senders(plan) if sender.keys.model != "AWGN"]
    return min((s.doppler_hz * ("doppler_hz" in MODELS[s.keys.model].keys) for s in fading), default=None)


class Scene:
    """The seeded channel of a plan, between antennas: no precoder is part of it. Delays are in samples.

    The transmit antennas are the waveform's, and then those of each interferer.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.keys = plan, plan.experiment.channel
        self._ours, self.interferers = senders(plan), interferers(plan)
        self._senders = [*self._ours, *self.interferers]
        self.receiver = (self._ours[0].ue,) if plan.experiment.learns_beams else ()
        """The place of its receiver's draws from the seed, where each UE has one of its own."""
        self.tx, self.rx = self._senders[-1].antennas.stop, rx_antennas(plan)
        if max(plan.antennas, self.rx) > MAX_ANTENNAS:
            raise InputError(
                f"channel: the loopback simulates up to {MAX_ANTENNAS} antennas at each end, not "
                f"{max(plan.antennas, self.rx)}. Use fewer UEs or antenna ports."
            )
        self._tx_cables = np.r_[self._cables("swap_tx", plan.antennas), plan.antennas : self.tx]
        self._rx_cables = self._cables("swap_rx", self.rx)
        self._paths = [MODELS[sender.keys.model].build(plan, sender, self.rx) for sender in self._senders]
        self.doppler_hz = max(paths.doppler_hz for paths in self._paths)
        self.clock_ratio = 1 + self.keys.clock_ppm * 1e-6
        self.front_end = FrontEnd(plan, self._ours)
        self.events = Events(plan)
        self._place_taps()
        self._make_oscillators()
        self._set_levels()
        self._weigh_links()

    def gains(self, samples: Real) -> Complex:
        """Return the tap gains at moments given in samples, [moment, tx, rx, tap]."""
        gains = np.zeros((len(samples), self.tx, self.rx, self.tap_delays.shape[1]), np.complex64)
        for sender, paths in zip(self._senders, self._paths, strict=True):
            own = paths.gains(samples / self.plan.ofdm.sample_rate_hz)
            gains[:, sender.antennas.start : sender.antennas.stop, :, : own.shape[-1]] = own
        if self.keys.swap_tx or self.keys.swap_rx:
            gains = gains[:, self._tx_cables][:, :, self._rx_cables]
        return gains * self._link_gains[:, :, None]

    def labels(self) -> list[str]:
        """Say what a reader of the results must know of the model."""
        keys = self.keys
        replayed = keys.file and any(sender.keys.model == "file" for sender in self._ours)
        quoted = isinstance(keys.phase_noise, str) or isinstance(keys.rx_phase_noise, str)
        return [
            *([f"channel replayed from {keys.file.name}"] if keys.file and replayed else []),
            *(["TR 38.803 phase noise, parameters at second hand"] if quoted else []),
        ]

    def warnings(self) -> list[str]:
        """Name the keys that are set but have no effect, and what the models cannot honour."""
        found = idle_keys(self._ours)
        for sender in self._ours:
            found += MODELS[sender.keys.model].doubts(self.plan, sender)
        if self.keys.group_phase_error_deg and not any(max(sender.groups) for sender in self._ours):
            found.append(
                "channel.group_phase_error_deg has no effect, since all antennas are in one coherent group. "
                "Name the groups with ue.precoding.oscillators."
            )
        if self.receiver and len(self.plan.ues) > 1 and self._ours[0].keys.model in ("AWGN", "file"):
            found.append(
                f"In {self._ours[0].keys.model} every UE has the same channel, so no beam can tell them "
                "apart. Use a TDL or CDL model."
            )
        return list(dict.fromkeys(found))

    def _place_taps(self) -> None:
        per_ns = self.plan.ofdm.sample_rate_hz * 1e-9
        taps = max(len(paths.delays_s) for paths in self._paths)
        delays_ns = np.empty((self.tx, taps))
        for sender, paths in zip(self._senders, self._paths, strict=True):
            padded = np.pad(paths.delays_s * 1e9, (0, taps - len(paths.delays_s)))
            delays_ns[sender.antennas] = (
                padded + sender.own.delay_ns + self._by_group("trp_delay_ns", sender)[:, None]
            )
        delays_ns = delays_ns[self._tx_cables] + self._by_antenna("tx_delay_ns")[:, None]
        self.tap_delays: Real = delays_ns * per_ns
        """[tx, tap]"""
        self.rx_delays: Real = self._by_antenna("rx_delay_ns") * per_ns
        self.delay = self.keys.delay_ns * per_ns
        self.flat = not (self.tap_delays.any() or self.rx_delays.any() or self.doppler_hz)
        """The paths are one fixed matrix."""
        if not self.flat:  # The taps are interpolated anyway, so they take the fraction of a sample for free.
            self.tap_delays = self.tap_delays + self.delay % 1
            self.delay //= 1

    def _weigh_links(self) -> None:
        path_db = np.concatenate([s.own.power_db + self._by_group("trp_power_db", s) for s in self._senders])
        paths = (10 ** (path_db / 20)).astype(complex)
        for sender, model in zip(self._senders, self._paths, strict=True):
            if sender.interferer:
                wanted = self.noise_power * 10 ** (sender.interferer.inr_db / 10)
                paths[sender.antennas] = np.sqrt(wanted / np.trace(model.tx_covariance).real)
            elif error := np.radians(self.keys.group_phase_error_deg):
                draws = generator(self.plan.experiment.seed, Stream.GROUP_PHASE, sender.ue)
                phases = error * draws.uniform(-1, 1, max(sender.groups) + 1)
                paths[sender.antennas] *= np.exp(1j * phases[list(sender.groups)])
        chains = []
        for end, count in ("tx", self.plan.antennas), ("rx", self.rx):
            gain = 10 ** (self._by_antenna(f"{end}_gain_db") / 20)
            gain[self._antennas(f"dead_{end}", count)] = 0
            chains.append(gain * np.exp(1j * np.radians(self._by_antenna(f"{end}_phase_deg"))))
        self._link_gains = np.outer(paths[self._tx_cables] * chains[0], chains[1]).astype(np.complex64)

    def _make_oscillators(self) -> None:
        ofdm, seed = self.plan.ofdm, self.plan.experiment.seed
        spectrum = spectrum_of(self.plan, "rx_phase_noise")
        self.rx_oscillator = Oscillator(
            ofdm,
            self.keys.cfo_hz,
            self.keys.rx_phase_noise_hz,
            spectrum,
            seed,
            Stream.RX_PHASE,
            *self.receiver,
        )
        self.tx_oscillators: dict[Oscillator, list[int]] = {}
        """Each oscillator and the antennas that it drives."""
        for sender in self._senders:
            spectrum = None if sender.interferer else spectrum_of(self.plan, "phase_noise")
            offsets = sender.own.cfo_hz + self._by_group("trp_cfo_hz", sender)
            driven: dict[tuple[int, float], list[int]] = {}
            for antenna, group, offset in zip(sender.antennas, sender.groups, offsets, strict=True):
                driven.setdefault((0 if self.keys.shared_oscillator else group, offset), []).append(antenna)
            for (group, offset), antennas in driven.items():
                oscillator = Oscillator(
                    ofdm,
                    offset,
                    sender.keys.phase_noise_hz,
                    spectrum,
                    seed,
                    Stream.TX_PHASE,
                    sender.ue,
                    group,
                )
                self.tx_oscillators[oscillator] = antennas

    def _set_levels(self) -> None:
        keys, plan = self.keys, self.plan
        # In the downlink all UEs share the one sender.
        paths = {ue.index: self._paths[min(ue.index, len(self._ours) - 1)] for ue in plan.ues}
        covariances = {ue: own.tx_covariance.astype(complex) for ue, own in paths.items()}
        nominal = {ue: own.nominal_gain for ue, own in paths.items()}
        transmit = power.snr_reference(plan.experiment) == "transmit"
        if not plan.received_layers:
            gains = nominal if transmit else {ue: np.diag(own).real.mean() for ue, own in covariances.items()}
            per_element, self.signal_power = power.srs_power(plan, gains)
        else:
            per_element, self.signal_power = power.signal_power(plan, covariances)
            per_element = power.transmit_power(plan, nominal) if transmit else per_element
        self.noise_power = per_element / 10 ** (keys.snr_db / 10)
        """Per sample and so per resource element, before the converter's gain."""
        self.has_converter = keys.adc_backoff_db is not None or keys.adc_bits is not None
        backoff_db = DEFAULT_BACKOFF_DB if keys.adc_backoff_db is None else keys.adc_backoff_db
        interference = sum(
            10 ** (other.inr_db / 10) * 12 * (other.prbs or plan.ofdm.prbs) / plan.ofdm.fft_size
            for other in keys.interferer
        )
        wanted = 10 ** (-backoff_db / 10) / (self.signal_power + self.noise_power * (1 + interference))
        self.converter_gain = float(np.sqrt(wanted)) if self.has_converter else 1.0
        direct, self.iq_image = iq_weights(keys.iq_gain_db, keys.iq_phase_deg)
        self.iq_direct = direct.conjugate()
        """y becomes iq_direct y + iq_image conj(y): the Q branch alone has the wrong gain and phase."""

    def _by_antenna(self, key: str) -> Real:
        """Return a value for each antenna of the end that the key names; 0 for an interferer's."""
        count, total = (self.rx, self.rx) if key.startswith("rx") else (self.plan.antennas, self.tx)
        values = getattr(self.keys, key) or (0.0,) * count
        if len(values) != count:
            raise InputError(
                f"channel.{key}: has {len(values)} values for {count} antennas. Give one for each."
            )
        return np.pad(np.array(values, float), (0, total - count))

    def _by_group(self, key: str, sender: Sender) -> Real:
        count = 1 + max(max(other.groups) for other in self._ours)
        values = getattr(sender.keys, key) or (0.0,) * count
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
