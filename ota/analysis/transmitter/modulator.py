"""Each chain against its antenna's ideal signal: leakage, IQ image, in-band emission and noise."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ota.analysis.transmitter.demodulation import Demodulated
from ota.analysis.transmitter.pilots import mix, phase_slope, phasors, ratio
from ota.analysis.transmitter.wiring import Wiring
from ota.arrays import Complex, Mask, Real
from ota.nr.ofdm import Numerology

SMOOTHING = 25
"""Subcarriers over which the linear response is averaged, so that it takes up none of the image."""
FLAT_SHARE = 0.4
"""A recorder is taken to be flat this far from its centre, as a share of its rate."""
BUSY_LEAKAGE = 1e-6
"""A false leakage below this, -60 dBc, is harmless."""
SIGNIFICANCE = 5
"""Standard deviations by which an image must exceed what one gain and phase explain."""


@dataclass(frozen=True)
class LinearFit:
    """A slot's chains as filters of their antennas' signals."""

    sent: Complex
    """[chain, symbol, subcarrier]."""
    response: Complex
    """Least squares on each subcarrier, [chain, subcarrier]."""
    smooth: Complex
    """Averaged over frequency, and continued as a gain and a delay beyond the allocation."""
    gain: Complex
    """The mean of the response at the middle of the allocation, [chain]."""

    @classmethod
    def of(cls, slot: Demodulated, precoder: Complex, middle: float) -> "LinearFit":
        """`precoder` has the chains' antennas. `middle` is a subcarrier."""
        geometry = slot.reference.geometry
        sent = mix(precoder, slot.ideal * geometry.shaping)
        energy = (np.abs(sent) ** 2).sum(axis=1)
        products = (slot.centre.grid * sent.conj()).sum(axis=1)
        response = ratio(products, energy, 0)
        slopes = ratio(*phase_slope(response, energy, geometry.parts.max(axis=0)), 0)
        ramps = phasors(np.outer(slopes, np.arange(energy.shape[1]) - middle))
        level = products * ramps.conj()
        gain = ratio(level.sum(axis=1), energy.sum(axis=1), 0)
        prior = 1e-3 * energy.max(axis=1, keepdims=True)
        near = [uniform_filter1d(each, SMOOTHING, mode="constant") for each in (level, energy)]
        return cls(sent, response, ratio(near[0] + prior * gain[:, None], near[1] + prior, 0) * ramps, gain)


class ModulatorMeter:
    """Everything is a power ratio, [chain]."""

    def __init__(self, ofdm: Numerology, wiring: Wiring, precoder: Complex) -> None:
        """`precoder` is [chain, layer, subcarrier], or all ones where the chains are mixtures."""
        self._ofdm, self._reaches = ofdm, precoder != 0
        chains = len(wiring.combiner)
        self._slots, self._leakage, self._symbols = np.zeros((3, chains))
        self._subcarriers, self._signal, self._scatter = np.zeros((3, chains))
        runs = ofdm.fft_size // 24
        self._noise_bins = np.arange(-12 * runs, 12 * runs).reshape(-1, 12)
        self._noise, self._noise_slots = np.zeros((chains, 2 * runs)), np.zeros(2 * runs)
        self._emission = np.zeros((2, chains, ofdm.prbs))
        self._errors = np.zeros((3, chains))
        self._image = np.zeros(chains, complex)
        self._image_weight, self._image_noise, self._image_power, self._image_spread = np.zeros((4, chains))

    def add(self, slot: Demodulated, fit: LinearFit | None) -> None:
        geometry, grid = slot.reference.geometry, slot.centre.grid
        chains, symbols, subcarriers = grid.shape
        own = mix(self._reaches, geometry.allocated)[..., ::12] != 0
        active, counts = own.any(axis=2), own.sum(axis=(1, 2))
        power = (np.abs(grid) ** 2).reshape(chains, symbols, -1, 12).sum(axis=3)
        allocated = (power * own).sum(axis=1)
        mean_prb = ratio(allocated.sum(axis=1), counts, 0)
        self._slots += counts > 0
        self._symbols += active.sum(axis=1)
        self._subcarriers += ratio(12 * counts, active.sum(axis=1), 0)
        self._leakage += ratio(np.abs(slot.leakage) ** 2 * active.sum(axis=1), allocated.sum(axis=1), 0)
        free = active & ~own[..., self._ofdm.prbs // 2] & ~geometry.foreign[:, subcarriers // 2]
        scatter = (np.abs(grid[..., subcarriers // 2]) ** 2 * free).sum(axis=1)
        self._scatter += ratio(scatter, active.sum(axis=1) * allocated.sum(axis=1), 0)

        # Table 6.4.2.3-1, note 2.
        reference = ratio(allocated, own.sum(axis=1), 0).max(axis=1) if geometry.is_shaped else mean_prb
        recorded = slot.recorded[np.arange(subcarriers) - subcarriers // 2].reshape(-1, 12).all(axis=1)
        empty = active[..., None] & ~own & ~geometry.foreign[:, ::12] & recorded
        emission = ratio((power * empty).sum(axis=1), empty.sum(axis=1) * reference[:, None], 0)
        self._emission += emission, empty.any(axis=1)

        self._signal += mean_prb / 12
        self._add_noise(slot, active.any(axis=0))
        if fit is not None:
            self._add_image(slot, fit)
            data = mix(self._reaches, geometry.data) != 0
            expected = fit.response[:, None] * fit.sent
            squares = np.abs(np.concatenate([slot.ends - expected, expected[None]])) ** 2
            self._errors += (squares * data).sum(axis=(2, 3))

    def _add_noise(self, slot: Demodulated, symbols: Mask) -> None:
        """Add the mean power of each run of 12 bins that nothing is sent in, in the carrier or beside it."""
        k, geometry = self._noise_bins, slot.reference.geometry
        taken = np.flatnonzero((geometry.parts >= 0).any(axis=0)) - self._ofdm.subcarriers // 2
        reach = max(FLAT_SHARE * slot.recorded.sum(), self._ofdm.subcarriers // 2 + 12)
        free = (~np.isin(k, taken) & slot.recorded[k] & (k != 0) & (np.abs(k) <= reach)).all(axis=1)
        power = np.abs(slot.centre.bins[..., k[free]][:, symbols]) ** 2
        self._noise[:, free] += power.mean(axis=(1, 3))
        self._noise_slots += free

    def _add_image(self, slot: Demodulated, fit: LinearFit) -> None:
        """A modulator sends x + image * conj(x), which mirrors the subcarriers about the centre."""
        compensation = self._ofdm.symbol_phases[slot.reference.slot, :, None].conj()
        mirrored = np.zeros_like(fit.sent)
        mirrored[..., 1:] = fit.sent[..., :0:-1].conj() * compensation**2
        mirrored *= fit.smooth[:, None] * ~slot.reference.geometry.foreign
        half = self._ofdm.subcarriers // 2
        mirrored *= slot.recorded[np.arange(-half, half)]
        products = (slot.centre.grid - fit.smooth[:, None] * fit.sent) * mirrored.conj()
        sums, noises, weights = (
            values.sum(axis=1).reshape(len(values), -1, 12).sum(axis=2)
            for values in (products, np.abs(products) ** 2, np.abs(mirrored) ** 2)
        )
        self._image += sums.sum(axis=1)
        self._image_weight += weights.sum(axis=1)
        self._image_noise += noises.sum(axis=1)
        self._image_power += ratio(np.abs(sums) ** 2 - noises, weights, 0).sum(axis=1)
        self._image_spread += (ratio(noises, weights, 0) ** 2).sum(axis=1)

    @property
    def leakage(self) -> Real:
        return ratio(self._leakage, self._slots)

    @property
    def centre_is_busy(self) -> Mask:
        """Whether the leakage is only the chance mean of some signal on an unallocated centre subcarrier."""
        scatter = ratio(self._scatter, self._slots)
        audible = scatter > np.fmax(BUSY_LEAKAGE, 10 * self.noise_floors()["leakage"])
        return audible & (self.leakage < SIGNIFICANCE * scatter)

    @property
    def emission(self) -> Real:
        """Over the mean allocated PRB, [chain, PRB]. NaN for a PRB that is always allocated."""
        return ratio(*self._emission)

    @property
    def evm_percent(self) -> Real:
        return 100 * np.sqrt(ratio(self._errors[:2].max(axis=0), self._errors[2]))

    def image(self) -> tuple[Real, Complex]:
        """Return the image's power, and the Q branch's gain over the I branch's in y = I + j gain Q.

        One whose phase differs between PRBs or slots is summed by power, and has no such gain.
        """
        mean = ratio(self._image, self._image_weight)
        steady, total = np.abs(mean) ** 2, ratio(self._image_power, self._image_weight)
        varies = total - steady > SIGNIFICANCE * ratio(np.sqrt(self._image_spread), self._image_weight)
        varies &= total > 10 * self.noise_floors()["image"]
        with np.errstate(invalid="ignore"):
            gain = np.where(varies & (total > 2 * steady), np.nan, (1 - mean) / (1 + mean))
        return np.where(varies, total, steady), gain

    @property
    def noise(self) -> Real:
        """On one subcarrier, in the grid's units: the level of the quietest tenth of the band."""
        known = self._noise_slots > 0
        if not known.any():
            return np.full(len(self._noise), np.nan)
        return np.quantile(self._noise[:, known] / self._noise_slots[known], 0.1, axis=1)

    def noise_floors(self) -> dict[str, Real]:
        """Return what noise alone would read, or for an offset its standard deviation in one slot."""
        noise = ratio(self.noise * self._slots, self._signal)
        subcarriers = ratio(self._subcarriers, self._slots)
        elements = subcarriers * ratio(self._symbols, self._slots)
        radians = np.sqrt(noise / (2 * elements))
        duration_s = ratio(self._symbols, self._slots) / self._ofdm.scs_hz
        return {
            "emission": noise,
            "density": noise / (subcarriers * self._ofdm.scs_hz),
            "leakage": noise / elements,
            "image": ratio(self._image_noise, self._image_weight**2),
            "radians": radians,
            "hertz": radians * np.sqrt(12) / (2 * np.pi * duration_s),
            # Timing comes from DMRS, which has about a seventh of a slot's energy.
            "seconds": radians * np.sqrt(12 * 7) / (2 * np.pi * subcarriers * self._ofdm.scs_hz),
            # The extremes of n normal values lie about sqrt(2 ln n) deviations from their mean.
            "ripple_db": 2 * 8.686 * np.sqrt(ratio(noise * np.log(subcarriers), self._symbols)),
        }
