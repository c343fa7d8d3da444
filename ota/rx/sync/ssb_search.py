"""Finds SS blocks at any time, frequency and subcarrier spacing (TS 38.211 7.4.2, 7.4.3).

A coarse pass over a spectrogram proposes places, and the SSS, which that pass never looks at, decides.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.nr import ssb

SPACINGS_KHZ = (15, 30, 120, 240)
SYNC_LENGTH = 127
MIN_SSS_CORRELATION = 0.22
"""Noise passes with a probability under exp(-127 * 0.22), about 1e-12, for each cell ID and place."""
MAX_PLACES = 160
MAX_MISSES = 40

_HOPS_PER_SYMBOL = 3
_SPECTROGRAM_BINS = 1 << 19
_LAGS = (1, 2, 3)
_FFT, _CP = 256, 18
_BACK_OFF = 6
_LEAD = 3 * _FFT // 2
"""Samples of a zoomed view that lie before the proposed symbol."""
_SYNC_BINS = np.arange(SYNC_LENGTH) - 64
"""The centre of a block is its subcarrier 120."""
_N_ID1_COUNT, _N_ID2_COUNT = 336, 3
_KEPT_SUBCARRIERS = 70
"""Either side of the centre of a zoomed view: the PSS, and room for an error in its frequency."""
_SPUR_LIMIT = 4
"""Times the upper quartile of a zoomed spectrum's magnitudes."""
_CHANNEL_RANK = 13
"""Dimensions that a channel as long as the CP has over 127 subcarriers."""
_CFO_STEPS = np.arange(-3, 4) / 4
_CFO_SPANS = (0.25, 0.02, 0.002)
"""In subcarriers: the coarse search, and each round of the fine one."""


@dataclass(frozen=True)
class FoundBlock:
    cell_id: int
    scs_khz: int
    pss_start_sample: int
    """The first sample of the PSS symbol's cyclic prefix."""
    offset_hz: float
    """The block's subcarrier 120, from the centre of the samples."""
    correlation: float
    """With the SSS, from 0 to 1."""


@dataclass(frozen=True)
class Search:
    blocks: list[FoundBlock]
    best_correlation: float


def spacings_that_fit(rate_hz: float) -> list[int]:
    return [khz for khz in SPACINGS_KHZ if rate_hz >= (SYNC_LENGTH + 1) * 1000 * khz]


def search_ss_blocks(samples: Complex, rate_hz: float) -> Search:
    """Return the blocks in samples, [antenna, sample], in order of time."""
    samples = samples - samples.mean(axis=1, keepdims=True)
    peak = np.abs(samples).max(initial=0)
    blocks: list[FoundBlock] = []
    best = 0.0
    if peak < np.finfo(np.float32).tiny:
        return Search(blocks, best)
    samples /= peak
    for scs_khz in spacings_that_fit(rate_hz):
        misses = 0
        for start, offset_hz in _proposals(samples, rate_hz, scs_khz):
            if any(_overlaps(block, start, offset_hz, rate_hz) for block in blocks):
                continue
            tried = list(_examine(samples, rate_hz, scs_khz, start, offset_hz))
            best = max([best, *(block.correlation for block in tried)])
            passed = [block for block in tried if block.correlation > MIN_SSS_CORRELATION]
            blocks += passed
            misses += not passed
            if misses == MAX_MISSES:
                break
    return Search(sorted(blocks, key=lambda block: block.pss_start_sample), best)


def _overlaps(block: FoundBlock, start: int, offset_hz: float, rate_hz: float) -> bool:
    """A block moved by 43 subcarriers is two thirds of another cell's, so only the strongest place counts."""
    scs_hz = 1000 * block.scs_khz
    near_in_time = abs(start - block.pss_start_sample) < 1.5 * rate_hz / scs_hz
    return near_in_time and abs(offset_hz - block.offset_hz) < SYNC_LENGTH * scs_hz


def _phases(values: Complex) -> Complex:
    """Keeping only phases makes a spur count as one bin, however strong it is."""
    return np.divide(values, np.maximum(np.abs(values), np.float32(1e-20)))


def _proposals(samples: Complex, rate_hz: float, scs_khz: int) -> list[tuple[int, float]]:
    """Return the first sample and the frequency of the windows most like a PSS, the best first.

    Differential correlation, sum over k of Y[k+l] Y*[k] d[k+l] d[k], hardly depends on the channel or timing.
    """
    size = round(rate_hz / (1000 * scs_khz))
    if samples.shape[1] < 3 * size:
        return []
    hop = size // _HOPS_PER_SYMBOL
    windows = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, ::hop]
    padded = scipy.fft.next_fast_len(size)
    sequences = np.zeros((_N_ID2_COUNT, len(_LAGS), padded), np.complex64)
    for n_id2, index in np.ndindex(_N_ID2_COUNT, len(_LAGS)):
        pss, lag = ssb.pss(n_id2), _LAGS[index]
        sequences[n_id2, index, : SYNC_LENGTH - lag] = pss[lag:] * pss[:-lag]
    filters = scipy.fft.fft(sequences).conj()

    scores, half_bins = [], []
    batch = max(_SPECTROGRAM_BINS // (2 * size * len(samples)), 1)
    for first in range(0, windows.shape[1], batch):
        spectra = scipy.fft.fftshift(scipy.fft.fft(windows[:, first : first + batch], 2 * size), axes=-1)
        phases = _phases(spectra.reshape(len(samples), -1, size, 2).swapaxes(2, 3).copy())
        score = np.zeros((_N_ID2_COUNT, *phases.shape[1:3], size - SYNC_LENGTH + 1), np.float32)
        for index, lag in enumerate(_LAGS):
            products = scipy.fft.fft((phases[..., lag:] * phases[..., :-lag].conj()).sum(axis=0), padded)
            matched = scipy.fft.ifft(products * filters[:, index, None, None], overwrite_x=True)
            score += np.abs(matched[..., : score.shape[-1]]) ** 2
        by_half_bin = score.max(axis=0).swapaxes(1, 2).reshape(score.shape[1], -1)
        scores.append(by_half_bin.max(axis=1))
        half_bins.append(by_half_bin.argmax(axis=1))
    strength, half_bin = np.concatenate(scores), np.concatenate(half_bins)
    is_peak = (strength >= np.roll(strength, 1)) & (strength >= np.roll(strength, -1)) & (strength > 0)
    order = sorted(np.flatnonzero(is_peak), key=lambda window: -strength[window])[:MAX_PLACES]
    return [
        (int(w) * hop, float((half_bin[w] - size) * rate_hz / (2 * size) + 64e3 * scs_khz)) for w in order
    ]


def _zoom(
    samples: Complex, rate_hz: float, scs_hz: int, start: int, offset_hz: float
) -> tuple[Complex, float, int]:
    """Return six or more symbols at 256 samples each, their step in the input, and where in it they begin."""
    step = rate_hz / (_FFT * scs_hz)
    lengths = np.arange(6 * _FFT, 7 * _FFT, 2)
    length = int(lengths[np.abs(lengths * step - np.round(lengths * step)).argmin()])
    taken, first = round(length * step), start - round(_LEAD * step)
    index = np.arange(first, first + taken)
    inside = (index >= 0) & (index < samples.shape[1])
    piece = (
        samples.take(index, axis=1, mode="clip") * inside * np.exp(-2j * np.pi * offset_hz / rate_hz * index)
    )
    # The taper keeps a strong spur outside the block from leaking into it.
    ramp = np.minimum(np.minimum(index - first, first + taken - 1 - index) / (_FFT / 2 * step), 1)
    spectrum = scipy.fft.fft(piece * np.sin(np.pi / 2 * ramp) ** 2)
    kept = min(length * _KEPT_SUBCARRIERS // _FFT, (taken - 1) // 2)
    narrow = np.zeros((len(samples), length), np.complex64)
    narrow[:, :kept], narrow[:, -kept:] = spectrum[:, :kept], spectrum[:, -kept:]
    magnitude = np.abs(narrow)
    cap = _SPUR_LIMIT * np.quantile(np.r_[magnitude[:, :kept], magnitude[:, -kept:]], 0.75)
    return scipy.fft.ifft(narrow * np.minimum(1, cap / np.maximum(magnitude, 1e-20))), taken / length, first


def _symbol(values: Complex | Real) -> Complex:
    """Return the 256 samples whose synchronization subcarriers hold `values`, [..., subcarrier]."""
    grid = np.zeros((*values.shape[:-1], _FFT), np.complex64)
    grid[..., _SYNC_BINS] = values
    return scipy.fft.ifft(grid)


@cache
def _all_sss(n_id2: int) -> Real:
    return np.array([ssb.sss(3 * n_id1 + n_id2) for n_id1 in range(_N_ID1_COUNT)])


@cache
def _delay_projection() -> Complex:
    """Return the projection onto channels whose paths lie within the cyclic prefix."""
    paths = np.exp(-2j * np.pi * np.outer(_SYNC_BINS, np.arange(0, _CP + 0.1, 0.5)) / _FFT)
    basis = np.linalg.svd(paths, full_matrices=False)[0][:, :_CHANNEL_RANK]
    return (basis @ basis.conj().T).T.astype(np.complex64)


def _examine(
    samples: Complex, rate_hz: float, scs_khz: int, start: int, offset_hz: float
) -> Iterator[FoundBlock]:
    """Yield the likeliest cell for each PSS near a proposed place."""
    scs_hz = 1000 * scs_khz
    view, step, first = _zoom(samples, rate_hz, scs_hz, start, offset_hz)
    reach, shifts = 3 * _FFT // 4, _CFO_STEPS
    phasors = np.exp(2j * np.pi * np.outer(shifts, np.arange(_FFT)) / _FFT).astype(np.complex64)
    around = scipy.fft.fft(view[:, _LEAD - reach : _LEAD + reach + _FFT], 3 * _FFT)
    for n_id2 in range(_N_ID2_COUNT):
        pss = ssb.pss(n_id2)
        matched = scipy.fft.ifft(around[:, None] * scipy.fft.fft(_symbol(pss) * phasors, 3 * _FFT).conj())
        power = (np.abs(matched[..., : 2 * reach + 1]) ** 2).sum(axis=0)
        row, column = np.unravel_index(power.argmax(), power.shape)
        body = _LEAD - reach + int(column)
        windows = np.stack([view[:, body - _BACK_OFF + n * (_FFT + _CP) :][:, :_FFT] for n in (0, 2)])
        received = scipy.fft.fft(windows * phasors[row].conj())[..., _SYNC_BINS]
        equalized = _phases((received[1] * ((received[0] * pss) @ _delay_projection()).conj()).sum(axis=0))
        correlations = np.abs(_all_sss(n_id2) @ equalized / SYNC_LENGTH) ** 2
        cell_id, shift, delay = 3 * int(correlations.argmax()) + n_id2, float(shifts[row]), 0.0
        if correlations.max() > MIN_SSS_CORRELATION:
            shift, delay = _refine(windows, np.stack([pss, ssb.sss(cell_id)])[:, None], shift)
        pss_start = first + round((body + delay - _CP) * step)
        yield FoundBlock(cell_id, scs_khz, pss_start, offset_hz + shift * scs_hz, float(correlations.max()))


def _refine(windows: Complex, sent: Real, shift: float) -> tuple[float, float]:
    """Return the frequency in subcarriers and the delay in samples that best explain both symbols.

    The phase between them is of no use: the transmitter phasors each symbol by its own carrier (5.4).
    """
    for span in _CFO_SPANS:
        shifts = shift + np.linspace(-span, span, 21)
        phasors = np.exp(-2j * np.pi * np.outer(shifts, np.arange(_FFT)) / _FFT)
        channels = scipy.fft.fft(windows * phasors[:, None, None])[..., _SYNC_BINS] * sent
        best = int((np.abs(channels @ _delay_projection()) ** 2).sum(axis=(1, 2, 3)).argmax())
        shift = float(shifts[best])
    delays = np.linspace(-1, 1, 129)
    steering = np.exp(2j * np.pi * np.outer(_SYNC_BINS, delays + _BACK_OFF) / _FFT)
    return shift, float(delays[(np.abs(channels[best] @ steering) ** 2).sum(axis=(0, 1)).argmax()])
