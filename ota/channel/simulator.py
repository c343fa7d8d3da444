"""The received samples: front end, clocks, oscillators, paths, noise and converter, in that order."""

from collections import deque

import numpy as np

from ota.arrays import Complex
from ota.channel import kernels
from ota.channel.events import Slips
from ota.channel.interference import Interference
from ota.channel.interpolation import WORST_ERROR_DB, Resampler, interpolator
from ota.channel.multipath import Matrix, Multipath
from ota.channel.scene import Scene
from ota.channel.seeds import Stream, generator
from ota.plan.frame import Plan


class Simulator:
    """Turns sent samples into received ones, in pieces of one slot's length.

    The pieces lie at fixed places in the stream, so the output does not depend on how the input is cut.
    """

    def __init__(self, plan: Plan) -> None:
        self.scene = scene = Scene(plan)
        ofdm = plan.ofdm
        self._count = ofdm.frame_samples // ofdm.slots_per_frame
        self._interferers = [Interference(plan, sender) for sender in scene.interferers]
        shift_hz = max(
            abs(own.offset_hz) for own, driven in scene.tx_oscillators.items() if driven[0] < plan.antennas
        )
        edges = [
            ofdm.subcarriers / 2 + 1 + shift_hz / ofdm.scs_hz,
            *(other.edge for other in self._interferers),
        ]
        self._interpolator = interpolator(float(max(edges) / ofdm.fft_size))
        self._slips = Slips(scene.events)
        self._resampler = Resampler(self._interpolator, scene.delay, scene.clock_ratio)
        self._paths = (
            Matrix(scene, self._count) if scene.flat else Multipath(scene, self._count, self._interpolator)
        )
        self._noise_keys, self._burst_keys = (
            generator(plan.experiment.seed, stream, *scene.receiver).integers(
                2**64, size=scene.rx, dtype=np.uint64
            )
            for stream in (Stream.NOISE, Stream.BURST)
        )
        self._sent: deque[tuple[int, Complex]] = deque()
        self._sent_count = 0
        self._end: int | None = None
        # Pieces are placed so that each slot sent completes one, however long the delay is.
        slack = int(np.ptp(ofdm.slot_starts - self._count * np.arange(ofdm.slots_per_frame)))
        self._next = -((self._needs(0)[1] + slack) % self._count)
        self.clipped = 0
        """Real and imaginary parts that reached the converter's full scale."""

    def push(self, samples: Complex) -> None:
        """Take the next sent samples, [antenna, sample], which must not change afterwards."""
        self._sent.append((self._sent_count, samples))
        self._sent_count += samples.shape[1]

    def continued(self, plan: Plan) -> "Simulator":
        """Return a simulator of other [channel] keys that takes over this one's stream."""
        other = Simulator(plan)
        other._sent, other._sent_count, other._next = self._sent, self._sent_count, self._next
        other._slips, other.clipped = self._slips, self.clipped
        return other

    def skip(self, sent: int, received: int) -> None:
        """Let so many samples of silence be sent, and leave out whole pieces before the sample `received`."""
        self.push(np.broadcast_to(np.complex64(0), (self.scene.plan.antennas, sent)))
        self._next += max(received - self._next, 0) // self._count * self._count

    @property
    def echoes_end(self) -> int:
        """The received sample one symbol after the last echo of all that was sent."""
        scene = self.scene
        echo = max(0, scene.tap_delays.max() + scene.rx_delays.max())
        return int(self._sent_count * scene.clock_ratio + scene.delay + echo) + scene.plan.ofdm.fft_size

    def finish(self, end: int | None = None) -> None:
        """Let silence follow, and end the output at a sample: by default, `echoes_end`."""
        self._end = self.echoes_end if end is None else end

    def pull(self) -> tuple[int, Complex] | None:
        """Return the next piece's start and samples [rx, sample], or None if it needs more input."""
        while piece := self._piece():
            start, received = self._slips.apply(*piece)
            if received.shape[1]:
                return start, received
        return None

    def _piece(self) -> tuple[int, Complex] | None:
        start = self._next
        first, last = self._needs(start)
        if last > self._sent_count if self._end is None else start >= self._end:
            return None
        self._next += self._count
        received = self._propagate(self._radiated(first, last), start)
        kept = slice(max(0, -start), None if self._end is None else self._end - start)
        received, start = np.ascontiguousarray(received[:, kept]), max(0, start)
        self._impair(received, start)
        return start, received

    def warnings(self) -> list[str]:
        """Name what the simulation ignores or cannot do accurately."""
        scene, filters = self.scene, self._interpolator
        warnings = scene.warnings()
        interpolates = not scene.flat or scene.clock_ratio != 1 or scene.delay % 1
        if interpolates and (filters.error_db > WORST_ERROR_DB or filters.reach > scene.plan.ofdm.short_cp):
            warnings.append(
                "The carrier nearly fills the sample rate, so delays by a fraction of a sample spread "
                "beyond the cyclic prefix and limit the EVM and NMSE. Raise carrier.sample_rate_hz."
            )
        return warnings

    def _needs(self, start: int) -> tuple[int, int]:
        first, last = self._resampler.needs(*self._paths.needs(start))
        return first - self.scene.front_end.reach, last + self.scene.front_end.reach

    def _radiated(self, first: int, last: int) -> Complex:
        """Return what all antennas send, from this range of input less the front end's reach at each end."""
        front_end = self.scene.front_end
        ours, first = front_end.apply(self._window(first, last)), first + front_end.reach
        for span in self.scene.events.silences(first, ours.shape[1]):
            ours[:, span] = 0
        others = [interferer.samples(first, ours.shape[1]) for interferer in self._interferers]
        return np.concatenate([ours, *others]) if others else ours

    def _window(self, first: int, last: int) -> Complex:
        """Return a copy of these sent samples, with silence outside the stream, and forget earlier ones."""
        while self._sent and self._sent[0][0] + self._sent[0][1].shape[1] <= first:
            self._sent.popleft()
        inside = first >= 0 and last <= self._sent_count
        window = (np.empty if inside else np.zeros)((self.scene.plan.antennas, last - first), np.complex64)
        for start, samples in self._sent:
            if start >= last:
                break
            low, high = max(first, start), min(last, start + samples.shape[1])
            window[:, low - first : high - first] = samples[:, low - start : high - start]
        return window

    def _propagate(self, window: Complex, start: int) -> Complex:
        first, last = self._paths.needs(start)
        sent = self._resampler.apply(window, first, last)
        for oscillator, antennas in self.scene.tx_oscillators.items():
            if not oscillator.ideal:
                phasor = oscillator.phasor(first, last - first)
                for antenna in antennas:
                    sent[antenna] *= phasor
        return self._paths.apply(sent, start)

    def _impair(self, received: Complex, start: int) -> None:
        scene, keys = self.scene, self.scene.keys
        if not scene.rx_oscillator.ideal:
            received *= scene.rx_oscillator.phasor(start, received.shape[1])
        parts = received.view(np.float32)
        for antenna, key in zip(parts, self._noise_keys, strict=True):
            kernels.add_noise(antenna, key, start, scene.noise_power**0.5)
        for span, level in scene.events.bursts(start, received.shape[1]):
            for antenna, key in zip(received[:, span], self._burst_keys, strict=True):
                kernels.add_noise(
                    antenna.view(np.float32), key, start + span.start, (level * scene.signal_power) ** 0.5
                )
        if scene.iq_image:
            received[:] = scene.iq_direct * received + scene.iq_image * received.conj()
        if keys.dc_db is not None:
            received += (scene.signal_power * 10 ** (keys.dc_db / 10) / 2) ** 0.5 * (1 + 1j)
        for span, gain in scene.events.gain_steps(start, received.shape[1]):
            received[:, span] *= gain
        if scene.has_converter:
            parts *= scene.converter_gain
            self.clipped += int(np.count_nonzero(np.abs(parts) > 1))
            np.clip(parts, -1, 1, out=parts)
        if keys.adc_bits is not None:
            levels = 2 ** (keys.adc_bits - 1)
            parts[:] = (np.minimum(np.floor(parts * levels), levels - 1) + 0.5) / levels
