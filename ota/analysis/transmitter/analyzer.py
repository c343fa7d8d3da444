"""Takes the slots of a recording one by one, and keeps sums whose size does not depend on their number."""

import numpy as np

from ota.analysis.transmitter.amplifier import AmplifierMeter
from ota.analysis.transmitter.burst import Burst
from ota.analysis.transmitter.coherence import CoherenceMeter
from ota.analysis.transmitter.demodulation import Demodulated, Demodulator
from ota.analysis.transmitter.evm import EvmMeter
from ota.analysis.transmitter.modulator import LinearFit, ModulatorMeter
from ota.analysis.transmitter.pilots import ratio
from ota.analysis.transmitter.spectrum import Spectrum
from ota.analysis.transmitter.trace import Trace
from ota.arrays import Real
from ota.nr.papr import Envelope
from ota.plan.frame import Plan
from ota.tx.shaping import channel_of

CCDF_LEVELS_DB = np.linspace(0, 14, 141)


class Analyzer:
    """`first` is the first slot, from which the wiring is learnt. It is to be added like the others."""

    def __init__(self, plan: Plan, rate_hz: float, first: Burst) -> None:
        self.plan, self.rate_hz, self.channel = plan, rate_hz, channel_of(plan)
        self.demodulator = demodulator = Demodulator(plan, self.channel, rate_hz, first)
        self.wiring = wiring = demodulator.wiring
        chains, ofdm, precoder = (
            len(wiring.combiner),
            demodulator.sampling.ofdm,
            demodulator.references.precoder,
        )
        mixed = np.ones((chains, *precoder.shape[1:]), np.complex64)
        self._precoder = mixed if wiring.antennas is None else precoder[wiring.antennas]
        self.slot_s = 1e-3 / ofdm.slots_per_subframe
        self.evm = EvmMeter(plan, wiring)
        self.modulator = ModulatorMeter(ofdm, wiring, self._precoder)
        self.amplifier = AmplifierMeter(chains)
        self.coherence = CoherenceMeter(chains, self.slot_s)
        self.spectrum = Spectrum(chains, rate_hz, ofdm.scs_hz, first.centre_hz + first.cfo_hz)
        self.envelopes = [Envelope() for _ in range(chains)]
        self.slots = self.our_slots = 0
        self.worst_frequency_hz = np.zeros(chains)
        """Of the means over each millisecond of slots (6.4.1)."""
        spans = [part.subcarriers for grants in plan.slots for grant in grants for part in grant.layout.parts]
        self._middle = (min(span[0] for span in spans) + max(span[-1] for span in spans)) / 2
        self._centre_hz, self._end = first.centre_hz, (-1, 0)
        self._sums, self._counts = np.zeros((3, chains)), np.zeros(chains)
        self._millisecond: list[Real] = []
        self._frequencies = Trace()

    def add(self, burst: Burst) -> None:
        slot, fit = self.demodulator.demodulate(burst), None
        if slot is None:
            return
        self.slots += 1
        self.our_slots += slot.ours
        self._add_offsets(slot, self._add_samples(burst, slot))
        if self.demodulator.share == 1:
            self.evm.add(slot)
        if self.wiring.antennas is not None:
            fit = LinearFit.of(slot, self._precoder, self._middle)
            ofdm = self.plan.ofdm
            middle_hz = (self._middle - ofdm.subcarriers // 2) * ofdm.scs_hz
            gains = fit.gain * np.exp(-2j * np.pi * middle_hz * slot.delay_s)
            self.coherence.add(slot.time_s, slot.capture, gains, slot.frequency_hz)
            if slot.ours:
                self.amplifier.add(slot, fit)
        self.modulator.add(slot, fit)

    def _add_samples(self, burst: Burst, slot: Demodulated) -> Real:
        """Return each chain's mean power while it sends, or NaN."""
        ofdm, samples = self.plan.ofdm, self.wiring.apply(burst.samples)
        ends = ofdm.body_starts[burst.slot] + ofdm.fft_size
        edges = burst.start - burst.first + np.array([0, *ends]) * self.rate_hz / ofdm.sample_rate_hz
        edges = np.rint(edges).astype(int)
        follows = self._end[0] == burst.capture and 0 <= self._end[1] - burst.first < edges[1]
        # The receiver may put a slot a little early or late, so its first and last prefix's time is left out.
        guard = round(ofdm.short_cp * self.rate_hz / ofdm.sample_rate_hz)
        if burst.centre_hz == self._centre_hz:
            begin = self._end[1] - burst.first if follows else edges[0] + guard
            self.spectrum.add(samples[:, begin : edges[-1] - guard], follows)
            self._end = burst.capture, burst.first + edges[-1] - guard
        sending = self.wiring.carried @ slot.reference.geometry.allocated.any(axis=2)
        powers = np.full(len(samples), np.nan)
        for chain in np.flatnonzero(sending.any(axis=1)):
            symbols = np.flatnonzero(sending[chain])
            own = np.concatenate([samples[chain, edges[symbol] : edges[symbol + 1]] for symbol in symbols])
            self.envelopes[chain].add(own)
            powers[chain] = np.mean(np.abs(own) ** 2, dtype=float)
        return powers

    def _add_offsets(self, slot: Demodulated, powers: Real) -> None:
        sending = np.isfinite(powers)
        self._counts += sending
        self._sums += np.where(sending, [slot.frequency_hz, slot.delay_s, powers], 0)
        self._frequencies.add(slot.time_s, [slot.frequency_hz * sending, sending])
        self._millisecond.append(np.array([slot.frequency_hz * sending, sending]))
        if len(self._millisecond) == self.plan.ofdm.slots_per_subframe:
            self._close_millisecond()

    def _close_millisecond(self) -> None:
        means = ratio(*np.sum(self._millisecond, axis=0))
        worse = np.abs(means) > np.abs(self.worst_frequency_hz)
        self.worst_frequency_hz, self._millisecond = np.where(worse, means, self.worst_frequency_hz), []

    def finish(self) -> None:
        self.evm.flush()
        if self.slots < self.plan.ofdm.slots_per_subframe:
            self._close_millisecond()

    @property
    def means(self) -> Real:
        """Each chain's frequency in hertz, delay in seconds and power."""
        return ratio(self._sums, self._counts)

    def curves(self) -> dict[str, np.ndarray]:
        """Return the arrays of transmitter.npz."""
        frequencies_hz, density = self.spectrum.density()
        times_s, sums = self._frequencies.points()
        unknown = np.full(len(CCDF_LEVELS_DB), np.nan)
        curves = {
            "slot_time_s": times_s,
            "frequency_error_hz": ratio(sums[: len(density)], sums[len(density) :]),
            "spectrum_hz": frequencies_hz,
            "spectrum_db": 10 * np.log10(density.clip(1e-60)),
            "ccdf_level_db": CCDF_LEVELS_DB,
            "ccdf": np.array(
                [each.ccdf(CCDF_LEVELS_DB) if each.samples else unknown for each in self.envelopes]
            ),
        }
        if self.demodulator.share == 1:
            received = [self.plan.layers.index(layer) for layer in self.plan.received_layers]
            curves |= {name: c[received] if c.ndim > 1 else c for name, c in self.evm.curves().items()}
        if self.wiring.antennas is not None:
            curves |= self.amplifier.curves() if self.our_slots else {}
            curves |= self.coherence.curves() if len(self.envelopes) > 1 else {}
        return curves
