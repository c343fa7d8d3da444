"""A recording, played to a receiver at the rate and centre of a plan's carrier."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.pipeline.overview import overview
from ota.plan.frame import Plan
from ota.radio.base import Block
from ota.recordings.recording import Recording, Segment
from ota.recordings.stream import BLOCK_BYTES, read_blocks, resample, shift
from ota.rx.sync import survey
from ota.rx.sync.acquisition import Acquirer, Lock
from ota.rx.sync.diagnosis import allocated_band_hz, hertz

MAX_DECIMATION = 1024
MAX_EXCERPT_VALUES = 1 << 22
MIN_GUESSES, MAX_GUESSES = 12, 48
MAX_GUESSED_VALUES = 1 << 24
"""Samples searched over all guesses, so that a wide recording with no carrier in it fails in seconds."""
MAX_CHECKED_BOUNDARIES = 2000
TRANSITION_SUBCARRIERS, TRANSITION_SHARE = 10, 0.01
"""The channel filter's transition band: the wider of these, which fits the guard bands of TS 38.104 5.3.3."""


@dataclass(frozen=True)
class Tuning:
    """How the samples differ from a carrier at 0 Hz."""

    conjugate: bool = False
    centre_sign: int = 1
    """Multiplies the offset that the recording's centre frequency implies; 0 ignores that frequency."""
    found_hz: float = 0.0
    """A further offset, which nothing stated and a search found."""


class Playback:
    """Shifts and resamples a recording, and looks for its carrier where the file does not say."""

    def __init__(self, recording: Recording, plan: Plan, skip_nans: bool = False) -> None:
        self.recording, self.plan = recording, plan
        self.rate_hz = recording.rate_hz or plan.ofdm.sample_rate_hz
        self._skip_nans, self._stated_rate_hz = skip_nans, self.rate_hz
        self._cfo_bound_hz = plan.experiment.receiver.max_cfo_hz
        self._acquirer = Acquirer(plan)
        self._low_hz, self._high_hz = allocated_band_hz(plan)
        self._check_rate()
        upsampling = max(plan.ofdm.sample_rate_hz / self.rate_hz, 1)
        self._block_samples = max(int(BLOCK_BYTES / (8 * recording.samples.channels * upsampling)), 64)
        tuned_here = [segment for segment in recording.segments if self._holds_carrier(segment)]
        self._segments = tuple(tuned_here) or recording.segments
        # A recorded run is repeated on the very samples that it had.
        is_replay = recording.origin is not None and recording.origin.slots_received is not None
        self._overview = overview(recording, () if is_replay else self._segments)

    def correct_rate(self, ppm: float) -> None:
        self.rate_hz = round(self.rate_hz * (1 + 1e-6 * ppm))

    def dc_hz(self, tuning: Tuning) -> float:
        """Return where the recorder's DC lies in the samples that are played."""
        rate_hz = self.plan.ofdm.sample_rate_hz
        return (rate_hz / 2 - self.offset_hz(self._segments[0], tuning)) % rate_hz - rate_hz / 2

    def _check_rate(self) -> None:
        where = f"{self.recording.name}: its sample rate of {hertz(self.rate_hz)}"
        if self.rate_hz < self._high_hz - self._low_hz:
            raise InputError(
                f"{where} cannot hold the experiment's bandwidth of {hertz(self._high_hz - self._low_hz)}.\n"
                "Check that the two belong together, or correct the rate with --rate."
            )
        if self.rate_hz > MAX_DECIMATION * self.plan.ofdm.sample_rate_hz:
            raise InputError(
                f"{where} is over the limit of {MAX_DECIMATION} times the experiment's. Check --rate."
            )

    def _stated_hz(self, segment: Segment) -> float:
        return self.plan.experiment.carrier.frequency_hz - segment.center_hz if segment.center_hz else 0.0

    def _holds_carrier(self, segment: Segment) -> bool:
        return abs(self._stated_hz(segment) + (self._low_hz + self._high_hz) / 2) < self.rate_hz / 2

    def offset_hz(self, segment: Segment, tuning: Tuning) -> float:
        """Return where the carrier is taken to be in a segment, after any conjugation."""
        return tuning.centre_sign * self._stated_hz(segment) * self._holds_carrier(segment) + tuning.found_hz

    def notes(self, tuning: Tuning) -> list[str]:
        """Say what is done to the samples."""
        notes, first, carrier = [], self._segments[0], self.plan.experiment.carrier
        rate = hertz(self.plan.ofdm.sample_rate_hz)
        if ppm := 1e6 * (self.rate_hz / self._stated_rate_hz - 1):
            notes.append(
                f"The slots' spacing shows a sample rate {ppm:+.0f} "
                f"ppm from {hertz(self._stated_rate_hz)}, so it was taken as with --rate {self.rate_hz:.0f}. "
                f"start_sample counts at {rate}, and clock_ppm is what remains."
            )
        elif self.recording.rate_hz is None:
            notes.append(f"The file states no sample rate, so the experiment's {rate} was assumed (--rate).")
        elif self.rate_hz != self.plan.ofdm.sample_rate_hz:
            notes.append(f"Resampled from {hertz(self.rate_hz)} to {rate}, at which start_sample counts.")
        if edges := self._channel_edges_hz(tuning):
            notes.append(
                f"Another signal lies beside the carrier, so all beyond ±{hertz(edges[1])} was filtered out."
            )
        if skipped := len(self.recording.segments) - len(self._segments):
            notes.append(f"{skipped} capture segments are tuned away from the carrier, and were left out.")
        if self._stated_hz(first) and not (self._holds_carrier(first) and tuning.centre_sign):
            notes.append(
                f"The recording states a centre of {hertz(first.center_hz or 0)}, which does not fit "
                f"carrier.frequency_hz = {hertz(carrier.frequency_hz)} and was ignored. Phase compensation "
                "uses the latter, so a wrong one spoils the EVM."
            )
        elif self._stated_hz(first):
            notes.append(f"The carrier is {hertz(self._stated_hz(first), '+')} off centre, and was shifted.")
        if tuning.found_hz:
            notes.append(
                f"The carrier was found about {hertz(tuning.found_hz, '+')} off centre, and was shifted. "
                "cfo_hz includes that; give the recording's centre frequency with --center to leave it out."
            )
        return notes

    def blocks(self, tuning: Tuning) -> Iterator[Block]:
        return self._convert(self._with_gaps_found(tuning), tuning)

    def _convert(self, segments: Iterable[Segment], tuning: Tuning) -> Iterator[Block]:
        def shifted() -> Iterator[Block]:
            for offset_hz, alike in itertools.groupby(segments, lambda each: self.offset_hz(each, tuning)):
                blocks = read_blocks(self.recording, alike, self._block_samples, self._skip_nans)
                if offset_hz and (dc := self._overview.gross_dc).any():
                    # The search needs it gone, and takes off only what lies at 0 Hz. Tracking does the rest.
                    blocks = (replace(block, samples=block.samples - dc[:, None]) for block in blocks)
                yield from shift(blocks, -offset_hz / self.rate_hz, tuning.conjugate)

        edges = self._channel_edges_hz(tuning) or (self._passband_hz, None)
        return resample(shifted(), self.rate_hz, self.plan.ofdm.sample_rate_hz, *edges)

    @property
    def _passband_hz(self) -> float:
        return max(-self._low_hz, self._high_hz) + self.plan.experiment.receiver.max_cfo_hz

    def _channel_edges_hz(self, tuning: Tuning) -> tuple[float, float] | None:
        """Return the edges of a channel filter, if a neighbour needs one.

        A signal that is not on our subcarriers and timing leaks into them through the FFT's sidelobes.
        """
        passband_hz, stopband_hz = self._filter_edges_hz(self._cfo_bound_hz)
        # Beyond this, resampling stops it anyway.
        reach_hz = min(self.rate_hz, self.plan.ofdm.sample_rate_hz) - self._passband_hz
        is_narrowed = self._cfo_bound_hz < self.plan.experiment.receiver.max_cfo_hz
        return (
            (passband_hz, stopband_hz)
            if is_narrowed or self._has_neighbour(tuning, stopband_hz, reach_hz)
            else None
        )

    def narrow_filter(self, cfo_hz: float, tuning: Tuning) -> bool:
        """Give up the room that the filter leaves for any CFO, if a neighbour lies in it; say whether so."""
        bound_hz = abs(cfo_hz) + self.plan.ofdm.scs_hz
        narrow_hz, wide_hz = (self._filter_edges_hz(each)[1] for each in (bound_hz, self._cfo_bound_hz))
        if narrowed := self._has_neighbour(tuning, narrow_hz, wide_hz - self.plan.ofdm.scs_hz):
            self._cfo_bound_hz = bound_hz
        return narrowed

    def _filter_edges_hz(self, cfo_hz: float) -> tuple[float, float]:
        ofdm = self.plan.ofdm
        passband_hz = ofdm.subcarriers / 2 * ofdm.scs_hz + cfo_hz
        transition_hz = max(TRANSITION_SUBCARRIERS * ofdm.scs_hz, TRANSITION_SHARE * ofdm.sample_rate_hz)
        return passband_hz, passband_hz + transition_hz

    def _has_neighbour(self, tuning: Tuning, from_hz: float, to_hz: float) -> bool:
        centre_hz = self.offset_hz(self._segments[0], tuning) * (-1 if tuning.conjugate else 1)
        return self._overview.has_neighbour(*(each / self.rate_hz for each in (centre_hz, from_hz, to_hz)))

    def raw(self, excerpt: Segment) -> Complex:
        return self._joined(read_blocks(self.recording, [excerpt], self._block_samples, self._skip_nans))

    def tuned(self, excerpt: Segment, tuning: Tuning) -> Complex:
        return self._joined(self._convert([excerpt], tuning))

    def _joined(self, blocks: Iterable[Block]) -> Complex:
        nothing = np.zeros((self.recording.samples.channels, 0), np.complex64)
        return np.ascontiguousarray(np.concatenate([nothing, *(block.samples for block in blocks)], axis=1))

    @property
    def _excerpt_samples(self) -> int:
        """A frame and a slot, which hold a whole slot of any TDD pattern, unless that is too much to keep."""
        slot = self.rate_hz / 100 / self.plan.ofdm.slots_per_frame
        affordable = MAX_EXCERPT_VALUES / self.recording.samples.channels
        affordable *= min(self.rate_hz / self.plan.ofdm.sample_rate_hz, 1)
        return int(min(self.rate_hz / 100 + slot, max(affordable, 3 * slot)))

    def strongest_excerpt(self, from_s: float, until_s: float) -> Segment:
        """Return the stretch with the most power, among those seconds of the samples that are played."""
        size, best, most, played = self._excerpt_samples, self._segments[0], -1.0, 0
        piece = -(-size // 16)
        for segment in replace(self.recording, segments=self._segments).unbroken():
            begin, end = (min(max(s * self.rate_hz - played, 0), segment.count) for s in (from_s, until_s))
            played += segment.count
            pieces = [segment.part(first, piece) for first in range(int(begin), int(end), piece)]
            if pieces:
                energies = np.convolve([_energy(self.raw(each)) for each in pieces], np.ones(16))
                energies = energies[min(15, len(pieces) - 1) : len(pieces)]
                if energies.max() > most:
                    most = energies.max()
                    best = segment.part(int(begin) + int(energies.argmax()) * piece, size)
        return best.part(0, size)

    def find_tuning(self, excerpt: Segment, given: Tuning) -> Tuning | None:
        """Return another tuning, with which the excerpt locks though it does not with the given one."""
        if self._lock(excerpt, given):
            return None
        values = excerpt.count * self.recording.samples.channels
        guesses = min(max(MAX_GUESSED_VALUES // values, MIN_GUESSES), MAX_GUESSES)
        for tuning in itertools.islice(self._guesses(excerpt, given), guesses):
            if lock := self._lock(excerpt, tuning):
                centred_hz = round(tuning.found_hz + lock.cfo_hz, -3)
                return replace(tuning, found_hz=centred_hz) if tuning.found_hz else tuning
        return None

    def _guesses(self, excerpt: Segment, given: Tuning) -> Iterator[Tuning]:
        inversions = (True,) if given.conjugate else (False, True)
        signs = (1, -1, 0) if self.offset_hz(excerpt, given) else (1,)
        stated = [Tuning(conjugate, sign) for sign, conjugate in itertools.product(signs, inversions)]
        stated = [tuning for tuning in stated if tuning != given]
        # An image or an alias of the carrier can lock too, so the strongest goes first.
        yield from sorted(stated, key=lambda tuning: -_energy(self.tuned(excerpt, tuning)))
        bands = survey.occupied_bands(survey.power_spectrum(self.raw(excerpt)), self.rate_hz)
        places = [self._places_hz(band) for band in bands[:3]]
        # Each band's likeliest places come before any band's unlikely ones.
        for rank in range(max(map(len, places), default=0)):
            for (band, offsets), conjugate in itertools.product(zip(bands, places, strict=False), inversions):
                if rank < len(offsets):
                    yield Tuning(conjugate, 0, (-1 if conjugate else 1) * band.center_hz + offsets[rank])

    def _places_hz(self, band: survey.Band) -> list[float]:
        """Return where the carrier's centre may be from the centre of a band, the likeliest first.

        The allocation may lie anywhere in a wider band, or stick out of one whose edge has faded.
        """
        width_hz, middle_hz = self._high_hz - self._low_hz, (self._high_hz + self._low_hz) / 2
        if band.width_hz < width_hz / 2:
            return []
        step_hz = 1.8 * max(self.plan.experiment.receiver.max_cfo_hz, self.plan.ofdm.scs_hz)
        slack_hz = abs(band.width_hz - width_hz) / 2
        reach = min(round(slack_hz / step_hz), MAX_GUESSES)
        # The band is the allocation, or the whole carrier, or shares an edge with the allocation.
        likeliest = [round(hertz / step_hz) for hertz in (0, middle_hz, slack_hz, -slack_hz)]
        steps = dict.fromkeys([*likeliest, *sorted(range(-reach, reach + 1), key=abs)])
        return [count * step_hz - middle_hz for count in steps]

    def _lock(self, excerpt: Segment, tuning: Tuning) -> Lock | None:
        return self._acquirer.search(self.tuned(excerpt, tuning))

    def _with_gaps_found(self, tuning: Tuning) -> Iterator[Segment]:
        """Many recorders begin a segment without saying whether time passed. The frame timing tells."""
        ofdm, size = self.plan.ofdm, self._excerpt_samples
        timing, checked = None, 0
        for previous, segment in itertools.pairwise([self._segments[0], *self._segments]):
            if segment.before == "unstated" and checked < MAX_CHECKED_BOUNDARIES:
                checked += 1
                before = self._frame_start(previous.part(max(previous.count - size, 0), size), tuning)
                after = self._frame_start(segment.part(0, size), tuning)
                timing = timing if before is None else before
                if timing is not None and after is not None:
                    slip = (after - timing + ofdm.short_cp // 2) % ofdm.frame_samples
                    segment = replace(segment, before="gap") if slip > ofdm.short_cp else segment
            yield segment

    def _frame_start(self, excerpt: Segment, tuning: Tuning) -> float | None:
        ofdm = self.plan.ofdm
        ratio = ofdm.sample_rate_hz / self.rate_hz
        lock = self._lock(excerpt, tuning) if excerpt.count * ratio >= ofdm.slot_lengths.min() - 1 else None
        return (
            None if lock is None else excerpt.start * ratio + lock.start_sample - ofdm.slot_start(lock.slot)
        )


def _energy(samples: Complex) -> float:
    return float(samples.var(axis=1).sum()) * samples.shape[1] if samples.size else 0.0
