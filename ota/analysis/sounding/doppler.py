"""The Doppler spectrum and its highest shift. A shift that all paths share counts as frequency offset."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import j0

from ota.analysis.sounding.record import Record
from ota.arrays import Index, Real
from ota.dsp.spectrum import line_spectrum, periodogram

RANGE_DB = 40
EDGE_SHARE = 0.015
"""Of the power outside the strongest line, which lies beyond each edge."""
LEAST_SCATTER = 0.005
"""With less than this outside the strongest line, the channel counts as that line."""
MIN_SNAPSHOTS = 6
TRUSTED_PERIODS = 2
ALIASED_WIDTH = 0.85
"""A spectrum that spans this share of the snapshots' rate may be wider still."""
_EDGE_BLURS = 1.6
"""How far a window moves a sharp edge, over its RMS width."""
_ERROR_SHARE = 0.25
_STATIC_SHARE = 1e-3
_EVEN_SHARE = 0.8
_J0_ARGUMENTS = np.linspace(0, 2.4048, 200)


@dataclass(frozen=True, eq=False)
class DopplerFigures:
    highest_hz: float | None
    limits: list[str]
    shifts_hz: Real = field(default_factory=lambda: np.zeros(0))
    spectrum: Real = field(default_factory=lambda: np.zeros(0))
    """The windowed power at each shift from the middle, with a sum of 1."""


def doppler_figures(record: Record, port: int, pair_s: float | None) -> DopplerFigures:
    """`pair_s` is the time between the port's first two DMRS positions, if it has two."""
    h, ofdm = record.h[:, :, port], record.when.ofdm
    # One pattern of subcarriers, where slots hop between two.
    known = np.isfinite(h[:, 0, 0])
    used = known[known.any(axis=1).argmax()]
    sent = np.flatnonzero(known[:, used].all(axis=1))
    step, chains = _even_chains(record.when.counts()[sent], record.when.unbroken()[sent])
    step_s, noise = step / (100 * ofdm.slots_per_frame), _ERROR_SHARE * float(record.noise.mean())
    within_hz, within_floor_hz = _within_slots(record, port, pair_s, noise)
    is_clear = within_hz is not None and within_hz > within_floor_hz
    if chains.shape[1] >= MIN_SNAPSHOTS and used.any() and not (is_clear and (within_hz or 0) * step_s > 0.5):
        figures = _between_slots(h[:, :, 0][..., used][sent[chains]], step_s, noise)
        if figures is not None:
            return figures
    advice = "Set record.channel_every = 1, or receive more slots."
    if within_hz is None:
        return DopplerFigures(
            None, [f"The kept slots are too few or too far apart for a Doppler shift. {advice}"]
        )
    rough = "" if is_clear else f", and under {within_floor_hz:.0f} Hz may be noise"
    limit = (
        f"The Doppler shift is from two DMRS in a slot: it assumes the classical spectrum{rough}. {advice}"
    )
    return DopplerFigures(within_hz, [limit])


def _between_slots(h: np.ndarray, step_s: float, noise: float) -> DopplerFigures | None:
    """Return the figures of h[chain, snapshot, rx, subcarrier], or None if the spectrum is aliased."""
    h, limits = h.reshape(*h.shape[:2], -1), []
    # A channel that only turns as a whole stands still between oscillators that wander.
    phases = np.angle(np.vecdot(h[:, :1], h))
    steady = h * np.exp(-1j * phases)[..., None].astype(np.complex64)
    if steady.var(axis=1).mean() < noise + _STATIC_SHARE * np.mean(np.abs(h) ** 2):
        h = steady
    x = h.swapaxes(1, 2).reshape(-1, h.shape[1])
    lines = line_spectrum(x, noise, RANGE_DB)
    if lines is None:
        return DopplerFigures(None, [])
    apart = np.abs(lines.places - lines.places[lines.powers.argmax()]) > 3 * lines.blur + 0.5 / x.shape[1]
    scatter = lines.powers[apart].sum()
    share = EDGE_SHARE * (scatter if scatter > LEAST_SCATTER else 1)
    low, high = lines.quantile(share), lines.quantile(1 - share)
    if high - low > ALIASED_WIDTH - 1 / x.shape[1]:
        return None
    highest_hz, duration_s = max((high - low) / 2 - _EDGE_BLURS * lines.blur, 0) / step_s, x.shape[1] * step_s
    if highest_hz * duration_s < TRUSTED_PERIODS:
        limits.append(
            f"A Doppler shift under {TRUSTED_PERIODS / duration_s:.3g} Hz is not resolved in "
            f"{1e3 * duration_s:.4g} ms."
        )
    power = periodogram(x, RANGE_DB)[0]
    power = np.fft.fftshift(np.roll(power, -round((high + low) / 2 * len(power))))
    return DopplerFigures(
        highest_hz, limits, np.fft.fftshift(np.fft.fftfreq(len(power), step_s)), power / power.sum()
    )


def _within_slots(
    record: Record, port: int, pair_s: float | None, noise: float
) -> tuple[float | None, float]:
    """Return the f at which two DMRS positions correlate by J0(2 pi f t), and what noise could give."""
    h = record.h[:, :, port]
    if pair_s is None or not np.isfinite(h[:, :, 1]).any():
        return None, 0.0
    correlation = _correlation(h[:, :, 0], h[:, :, 1], record.subcarriers)
    by_noise = 1 - noise / max(float(np.nanmean(np.abs(h) ** 2)), noise, 1e-30)
    shifts_hz = np.interp([-correlation, -by_noise], -j0(_J0_ARGUMENTS), _J0_ARGUMENTS) / (2 * np.pi * pair_s)
    return float(shifts_hz[0]), float(shifts_hz[1])


def _correlation(earlier: np.ndarray, later: np.ndarray, subcarriers: Index) -> float:
    """Return the correlation of two sets of h[..., subcarrier], but for a common phase and delay."""
    known = np.isfinite(earlier) & np.isfinite(later)
    a, b = (np.where(known, h, 0).reshape(-1, len(subcarriers)).astype(complex) for h in (earlier, later))
    products = np.vecdot(a.T, b.T)
    if not products.any():
        return 0.0
    weights, phases = np.abs(products), np.angle(products * products.sum().conj())
    centred = subcarriers - np.average(subcarriers, weights=weights)
    slope = weights @ (centred * phases) / (weights @ centred**2 + 1e-30)
    return float(abs(products @ np.exp(-1j * slope * centred)) / (np.linalg.norm(a) * np.linalg.norm(b)))


def _even_chains(counts: Index, stretches: Index) -> tuple[int, Index]:
    """Return the least step in slots at which snapshots follow evenly, and their indices, [chain, link]."""
    index = {
        place: number for number, place in enumerate(zip(stretches.tolist(), counts.tolist(), strict=True))
    }
    ends = dict(index.keys())
    steps = sorted({int(gap) for lag in range(1, 41) for gap in counts[lag:80] - counts[:80][:-lag]})
    for step in steps:
        possible = [(stretch, count) for stretch, count in index if count + step <= ends[stretch]]
        if (
            possible
            and np.mean([(stretch, count + step) in index for stretch, count in possible]) > _EVEN_SHARE
        ):
            break
    else:
        return 1, np.zeros((0, 0), int)
    chains: dict[tuple[int, int], list[int]] = {}
    for (stretch, count), number in index.items():
        chains[stretch, count] = chains.pop((stretch, count - step), [])
        chains[stretch, count].append(number)
    long = [chain for chain in chains.values() if len(chain) >= _EVEN_SHARE * max(map(len, chains.values()))]
    return step, np.array([chain[: min(map(len, long))] for chain in long])
