"""Peak-to-average power ratio, its distribution, and the cubic metric."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, NDArray

from ota.nr.modulation import DEFAULT_SHAPING, shaping_response

Values = NDArray[np.floating]

# 3GPP's cubic metric: the raw value of its reference signal, and the slope for multicarrier signals.
_REFERENCE_DB = 1.52
_SLOPE = 1.85
_SEQUENCE_FFT_SIZE = 2048
_BIN_DB = 0.01
_BINS = 90_000


def oversampled(spectrum: NDArray[np.complexfloating], size: int) -> NDArray[np.complexfloating]:
    """Return the symbol that has `spectrum` on adjacent tones, as `size` samples along the last axis."""
    return scipy.fft.ifft(spectrum, size, norm="ortho")


def papr_db(samples: NDArray[np.complexfloating]) -> Values:
    """Return the peak over the mean power along the last axis."""
    power = np.abs(samples) ** 2
    return 10 * np.log10(power.max(axis=-1) / power.mean(axis=-1))


def cubic_metric_db(samples: NDArray[np.complexfloating]) -> Values:
    """Return (10 log10 mean |x|^6 - 1.52) / 1.85 at unit power, along the last axis."""
    power = np.abs(samples) ** 2
    return _cubic_metric_db((power**3).mean(axis=-1), power.mean(axis=-1))


def _cubic_metric_db(mean_cube: ArrayLike, mean: ArrayLike) -> Values:
    return (10 * np.log10(mean_cube) - 30 * np.log10(mean) - _REFERENCE_DB) / _SLOPE


def sequence_metrics(spectra: NDArray[np.complexfloating], shaped: bool = False) -> tuple[Values, Values]:
    """Return the PAPR and cubic metric of sequences, [..., element], by the proposals' method.

    That is a 2048-point IFFT (more for long sequences), after the filter [0.28, 1, 0.28] if `shaped`.
    """
    length = spectra.shape[-1]
    if shaped:
        spectra = spectra * shaping_response(DEFAULT_SHAPING, length)
    samples = oversampled(spectra, max(_SEQUENCE_FFT_SIZE, 8 * length))
    return papr_db(samples), cubic_metric_db(samples)


def cross_correlations(
    spectra: NDArray[np.complexfloating], others: NDArray[np.complexfloating] | None = None
) -> Values:
    """Return the normalized correlation at each cyclic shift, [pair, shift].

    The pairs are those within `spectra`, or each of them with each of `others`.
    """
    if others is None:
        others, (first, second) = spectra, np.triu_indices(len(spectra), 1)
    else:
        first, second = np.indices((len(spectra), len(others))).reshape(2, -1)
    ours, theirs = (each / np.linalg.norm(each, axis=-1, keepdims=True) for each in (spectra, others))
    return np.abs(scipy.fft.fft(ours[first] * theirs[second].conj()))


class Envelope:
    """The statistics of a signal's instantaneous power, gathered in constant memory.

    Samples that are exactly zero are idle time, and do not count.
    """

    def __init__(self) -> None:
        self.samples = 0
        self._sum = self._sum_of_cubes = self._peak = 0.0
        self._counts = np.zeros(2 * _BINS, np.int64)

    def add(self, samples: NDArray[np.complexfloating]) -> None:
        power = np.abs(samples[samples != 0]).astype(float) ** 2
        if not power.size:
            return
        self.samples += power.size
        self._sum += power.sum()
        self._sum_of_cubes += (power * power * power).sum()
        self._peak = max(self._peak, power.max())
        bins = np.clip(np.rint(np.log10(power) * (10 / _BIN_DB)).astype(int) + _BINS, 0, 2 * _BINS - 1)
        self._counts[bins.min() : bins.max() + 1] += np.bincount(bins - bins.min())

    @property
    def papr_db(self) -> float:
        return float(10 * np.log10(self._peak * self.samples / self._sum))

    @property
    def cubic_metric_db(self) -> float:
        return float(_cubic_metric_db(self._sum_of_cubes / self.samples, self._sum / self.samples))

    def ccdf(self, levels_db: ArrayLike) -> Values:
        """Return the fraction of samples whose power is more than each level above the mean."""
        upper_edges, above = self._distribution()
        return np.interp(np.asarray(levels_db, float), upper_edges, above)

    def level_db(self, fraction: float) -> float:
        """Return the level above the mean that this fraction of the samples exceeds, to 0.01 dB."""
        upper_edges, above = self._distribution()
        return min(float(upper_edges[np.argmax(above <= fraction)]), self.papr_db)

    def _distribution(self) -> tuple[Values, Values]:
        upper_edges = (np.arange(-_BINS, _BINS) + 0.5) * _BIN_DB - 10 * np.log10(self._sum / self.samples)
        return upper_edges, (self.samples - np.cumsum(self._counts)) / self.samples
