"""Finds SS blocks at any time, frequency and subcarrier spacing (TS 38.211 7.4.2, 7.4.3).

A coarse pass over a spectrogram proposes places, and the SSS, which that pass never looks at, decides.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.nr import ssb

SPACINGS_KHZ = (15, 30, 120, 240)
SYNC_LENGTH = 127
MIN_SSS_CORRELATION = 0.22
"""Noise passes with a probability under exp(-127 * 0.22), about 1e-12, for each cell ID and place."""
MIN_SSS_SHARE = 0.42
"""Of a symbol's energy, for a cell told by its SSS alone. Noise, as Beta(13, 114), passes at 1e-14."""
MAX_CELLS_AT_A_PLACE = 4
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
            tried = _examine(samples, rate_hz, scs_khz, start, offset_hz)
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
        # A second place in each window, clear of the first, is for a cell on another frequency.
        best = by_half_bin.argmax(axis=1)
        is_clear = np.abs(np.arange(by_half_bin.shape[1]) - best[:, None]) > 2 * SYNC_LENGTH
        both = np.stack([by_half_bin, by_half_bin * is_clear], axis=1)
        scores.append(both.max(axis=2))
        half_bins.append(both.argmax(axis=2))
    strength, half_bin = np.concatenate(scores), np.concatenate(half_bins)
    is_peak = (strength >= np.roll(strength, 1, 0)) & (strength >= np.roll(strength, -1, 0)) & (strength > 0)
    order = sorted(map(tuple, np.argwhere(is_peak)), key=lambda place: -strength[place])[:MAX_PLACES]
    return [
        (int(p[0]) * hop, float((half_bin[p] - size) * rate_hz / (2 * size) + 64e3 * scs_khz)) for p in order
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


@dataclass(frozen=True)
class _Candidate:
    """A cell in a zoomed view."""

    cell_id: int
    body: int
    """The first sample after the PSS's cyclic prefix."""
    shift: float
    """In subcarriers."""
    correlation: float
    delay: float = 0.0


def _examine(
    samples: Complex, rate_hz: float, scs_khz: int, start: int, offset_hz: float
) -> list[FoundBlock]:
    """Return the cells near a proposed place by successive cancellation, or the likeliest that failed."""
    scs_hz = 1000 * scs_khz
    view, step, first = _zoom(samples, rate_hz, scs_hz, start, offset_hz)
    cells: list[_Candidate] = []
    while len(cells) < MAX_CELLS_AT_A_PLACE:
        cell = max(
            (_by_pss_and_sss(view, n_id2) for n_id2 in range(_N_ID2_COUNT)), key=lambda c: c.correlation
        )
        used = slice(None)
        if cells and (alone := _by_sss_alone(view, cells[0])).correlation > max(
            MIN_SSS_SHARE, cell.correlation
        ):
            cell, used = alone, slice(1, None)
        if cell.correlation <= MIN_SSS_CORRELATION or any(cell.cell_id == other.cell_id for other in cells):
            cells = cells or [cell]
            break
        sent = np.stack([ssb.pss(cell.cell_id % 3), ssb.sss(cell.cell_id)])[:, None]
        shift, delay = _refine(_windows(view, cell.body)[used], sent[used], cell.shift)
        cells.append(replace(cell, shift=shift, delay=delay))
        _cancel(view, cells[-1], sent)
    return [
        FoundBlock(
            c.cell_id,
            scs_khz,
            first + round((c.body + c.delay - _CP) * step),
            offset_hz + c.shift * scs_hz,
            c.correlation,
        )
        for c in cells
    ]


def _windows(view: Complex, body: int) -> Complex:
    """Return the FFT windows of the PSS and the SSS, [symbol, antenna, sample]."""
    return np.stack([view[:, body - _BACK_OFF + n * (_FFT + _CP) :][:, :_FFT] for n in (0, 2)])


def _received(view: Complex, body: int, shift: float) -> Complex:
    """Return the PSS and the SSS, [symbol, antenna, subcarrier]."""
    phasors = np.exp(-2j * np.pi * shift * np.arange(_FFT) / _FFT).astype(np.complex64)
    return scipy.fft.fft(_windows(view, body) * phasors)[..., _SYNC_BINS]


def _by_pss_and_sss(view: Complex, n_id2: int) -> _Candidate:
    """The PSS gives the timing, the CFO and the channel, with which each SSS is tried."""
    reach, pss = 3 * _FFT // 4, ssb.pss(n_id2)
    around = scipy.fft.fft(view[:, _LEAD - reach : _LEAD + reach + _FFT], 3 * _FFT)
    power = (np.abs(scipy.fft.ifft(around[:, None] * _pss_filters(n_id2))[..., : 2 * reach + 1]) ** 2).sum(
        axis=0
    )
    row, column = np.unravel_index(power.argmax(), power.shape)
    body, shift = _LEAD - reach + int(column), float(_CFO_STEPS[row])
    received = _received(view, body, shift)
    equalized = _phases((received[1] * ((received[0] * pss) @ _delay_projection()).conj()).sum(axis=0))
    correlations = np.abs(_all_sss(n_id2) @ equalized / SYNC_LENGTH) ** 2
    return _Candidate(3 * int(correlations.argmax()) + n_id2, body, shift, float(correlations.max()))


@cache
def _pss_filters(n_id2: int) -> Complex:
    phasors = np.exp(2j * np.pi * np.outer(_CFO_STEPS, np.arange(_FFT)) / _FFT).astype(np.complex64)
    return scipy.fft.fft(_symbol(ssb.pss(n_id2)) * phasors, 3 * _FFT).conj()


def _by_sss_alone(view: Complex, stronger: _Candidate) -> _Candidate:
    """A cell with the PSS and the timing of a stronger one loses its PSS when that one is cancelled."""
    received, n_id2 = _phases(_received(view, stronger.body, stronger.shift)[1]), stronger.cell_id % 3
    channels = (_all_sss(n_id2)[:, None] * received) @ _delay_projection()
    shares = (np.abs(channels) ** 2).mean(axis=(1, 2))
    return _Candidate(3 * int(shares.argmax()) + n_id2, stronger.body, stronger.shift, float(shares.max()))


def _cancel(view: Complex, cell: _Candidate, sent: Real) -> None:
    """Subtract a cell's PSS and SSS from the view."""
    replicas = _symbol((_received(view, cell.body, cell.shift) * sent) @ _delay_projection() * sent)
    n = np.arange(-_CP, _FFT) + _BACK_OFF
    for symbol, replica in zip((0, 2), replicas, strict=True):
        window = cell.body - _BACK_OFF + symbol * (_FFT + _CP)
        view[:, window + n] -= replica[:, n % _FFT] * np.exp(2j * np.pi * cell.shift * n / _FFT)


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
