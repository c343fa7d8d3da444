"""An exported measurement as the loopback's channel."""

import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ota.array_files import read_arrays
from ota.arrays import Complex, Real
from ota.channel.senders import Sender
from ota.channel.snapshots import Snapshots, mean_delay_s
from ota.dsp.spectrum import line_spectrum
from ota.errors import InputError
from ota.experiment.channel import ChannelSection
from ota.nr.ofdm import Numerology
from ota.plan.frame import Plan

MAX_BYTES = 1 << 30
MAX_CONDITION = 30
"""Of a precoder that is undone."""
COHERENT = 0.5
"""The correlation above which the slots share one turn of phase, which is frequency offset."""
SMOOTH = 0.8
"""The correlation of neighbouring slots above which the channel between them can be interpolated."""
_RANGE_DB = 50
_LOOKS = 512
_NEEDED = "h", "subcarrier", "slot", "start_sample", "scs_hz", "sample_rate_hz"
_WANTED = *_NEEDED, "precoder", "capture", "prbs", "extended_cp", "noise_power"
_MALFORMED = (
    ValueError,
    TypeError,
    IndexError,
    KeyError,
    OSError,
    EOFError,
    ArithmeticError,
    zipfile.BadZipFile,
)
_GOLDEN_RATIO = 0x9E3779B97F4A7C15


@dataclass(frozen=True, eq=False)
class Measurement:
    times_s: Real
    """From 0, with the pauses closed."""
    delays_s: Real
    taps: Complex
    """[time, tx, rx, tap]"""
    band_hz: tuple[float, float]
    """Around the carrier."""
    covariances: np.ndarray
    """The mean of h^H h at each receive antenna, [rx, tx, tx]."""
    doubts: list[str]


class Replay:
    """Moves between the measured slots on cubics, and back again at the end."""

    def __init__(self, plan: Plan, sender: Sender, rx: int) -> None:
        measured = measurement(sender.keys)
        _check_fit(plan, measured, sender, rx)
        own = slice(sender.antennas.start, sender.antennas.stop)
        self._taps, self._times_s, self.delays_s = (
            measured.taps[:, own, :rx],
            measured.times_s,
            measured.delays_s,
        )
        self.tx_covariance = measured.covariances[:rx, own, own].mean(axis=0)
        self.nominal_gain = float(np.einsum("rtt->rt", measured.covariances).real.mean())
        self.doppler_hz = 0.5 / float(np.diff(self._times_s).min()) if len(self._times_s) > 1 else 0.0
        self._origin_s = (plan.experiment.seed - 1) * _GOLDEN_RATIO % 2**64 / 2**64 * 2 * self._times_s[-1]
        self._powers = (np.abs(self._taps) ** 2).sum(axis=(1, 2, 3))

    def gains(self, times_s: Real) -> Complex:
        known, last = self._times_s, len(self._times_s) - 1
        if not last:
            return np.broadcast_to(self._taps, (len(times_s), *self._taps.shape[1:]))
        times = known[-1] - np.abs((times_s + self._origin_s) % (2 * known[-1]) - known[-1])
        before = (np.searchsorted(known, times, "right") - 1).clip(0, last - 1)
        gaps = known[before + 1] - known[before]
        u = (times - known[before]) / gaps
        # Hermite's cubic with central differences for slopes, which mirroring makes 0 at both ends.
        places = last - np.abs(last - np.abs(before[:, None] + np.arange(-1, 3)))
        steps = np.abs(np.diff(known[places]))
        early, late = (
            u * (1 - u) * share * gaps / (gaps + steps[:, side]) for share, side in ((1 - u, 0), (-u, 2))
        )
        blend = u * u * (3 - 2 * u)
        weights = np.stack([-early, 1 - blend - late, blend + early, late], axis=1).astype(np.float32)
        taps = np.einsum("tp,tp...->t...", weights, self._taps[places])
        # Between slots that are unlike, a blend would lose power.
        wanted = (1 - blend) * self._powers[before] + blend * self._powers[before + 1]
        scale = np.sqrt(wanted / np.maximum((np.abs(taps) ** 2).sum(axis=(1, 2, 3)), 1e-30))
        return np.asarray(taps * scale.astype(np.float32)[:, None, None, None])


def rx_antennas(keys: ChannelSection) -> int:
    return measurement(keys).taps.shape[2]


def doubts(plan: Plan, sender: Sender) -> list[str]:
    measured = measurement(sender.keys)
    held = measured.taps.shape[1]
    return measured.doubts + [
        f"channel.file: only the first {plan.antennas} of its {held} transmit antennas are used."
    ] * (plan.antennas < held)


def measurement(keys: ChannelSection) -> Measurement:
    if keys.file is None:
        raise InputError('channel.file: is missing. With model = "file", name what `ota export` wrote.')
    try:
        state = keys.file.stat()
        return _load(keys.file, state.st_mtime_ns, state.st_size)
    except InputError as error:
        raise InputError(f"channel.file: {error}") from None
    except _MALFORMED as error:
        why = getattr(error, "strerror", None) or "it is damaged, or no export of a channel"
        raise InputError(
            f"channel.file: {keys.file} cannot be read: {why}.\nMake one with: ota export RUN --out FILE.h5"
        ) from None


def _check_fit(plan: Plan, measured: Measurement, sender: Sender, rx: int) -> None:
    _, held_tx, held_rx, _ = measured.taps.shape
    if plan.antennas > held_tx or rx > held_rx:
        raise InputError(
            f"channel.file: has {held_tx} transmit and {held_rx} receive antennas, and the experiment needs "
            f"{plan.antennas} and {rx}.\nUse fewer, or measure with more."
        )
    ofdm, grants = plan.ofdm, [grant for slot in plan.slots for grant in slot]
    edges = [
        edge
        for grant in grants
        for part in grant.layout.parts
        for edge in (part.subcarriers[0], part.subcarriers[-1])
    ]
    low, high = (
        (pick(edges or (0, ofdm.subcarriers - 1)) - ofdm.subcarriers // 2) * ofdm.scs_hz
        for pick in (min, max)
    )
    if low < measured.band_hz[0] or high > measured.band_hz[1]:
        raise InputError(
            f"channel.file: was measured from {measured.band_hz[0] / 1e6:.4g} to "
            f"{measured.band_hz[1] / 1e6:.4g} MHz around the carrier, and the experiment sends from "
            f"{low / 1e6:.4g} to {high / 1e6:.4g}.\n"
            "Use fewer PRBs, or measure a wider band."
        )


@lru_cache(maxsize=2)
def _load(path: Path, *_version: int) -> Measurement:
    arrays = read_arrays(path, _WANTED, MAX_BYTES)
    if missing := [name for name in _NEEDED if name not in arrays]:
        raise InputError(f"{path} has no `{missing[0]}`.\nMake it with: ota export RUN --out FILE.h5")
    subcarriers, doubts = arrays["subcarrier"].ravel().astype(int), []
    h = arrays["h"][:, :, :, 0, :].astype(np.complex64)
    if h.shape[3] != len(subcarriers) or not h.size:
        raise ValueError
    if not np.isfinite(h).all() or (np.diff(subcarriers) != 1).any():
        raise InputError(
            f"{path}: its ports were not all measured on one run of subcarriers.\n"
            "Sound all antennas on the same adjacent PRBs, without hopping."
        )
    if not h.any():
        raise InputError(f"{path}: its channel is all zeros.\nExport a run that received a signal.")
    if "precoder" in arrays:
        h = _without_precoder(h, arrays["precoder"], path)
    else:
        doubts.append(
            "channel.file: does not say what precoder was used, so its ports are taken as antennas."
        )
    when = _snapshots(arrays, h, subcarriers)
    h, times_s, correlation = _continuous(when.aligned(h, subcarriers), when)
    if correlation < SMOOTH:
        doubts.append(
            "channel.file: its slots lie too far apart to show how the channel moved, so the Doppler shift "
            "is not the measured one. Measure with record.channel_every = 1."
        )
    frequencies = (subcarriers - when.ofdm.subcarriers // 2) * when.ofdm.scs_hz
    delays_s, taps = _fit_taps(h, frequencies, float(np.median(arrays.get("noise_power", 0))), path)
    covariances = (
        sum(np.einsum("rak,rbk->rab", one.conj(), one).astype(complex) for one in h) / h[:, 0, 0].size
    )
    band_hz = frequencies[0] - when.ofdm.scs_hz, frequencies[-1] + when.ofdm.scs_hz
    return Measurement(times_s, delays_s, taps.swapaxes(1, 2), band_hz, np.asarray(covariances), doubts)


def _without_precoder(h: Complex, precoder: np.ndarray, path: Path) -> Complex:
    """Turn [slot, rx, port, subcarrier] into [slot, rx, antenna, subcarrier]."""
    antennas, ports, _ = precoder.shape
    matrices = precoder.transpose(2, 0, 1)
    if antennas != ports or not np.linalg.cond(matrices).max() < MAX_CONDITION:
        raise InputError(
            f"{path}: its precoder hides the channel of the {antennas} antennas behind that of {ports} "
            f"port{'s' * (ports > 1)}.\n"
            "Sound with a port on each antenna and no precoder, as the `sounding` preset does."
        )
    return np.asarray(
        (h.transpose(0, 3, 1, 2) @ np.linalg.inv(matrices).astype(np.complex64)).transpose(0, 2, 3, 1)
    )


def _snapshots(arrays: dict[str, Any], h: Complex, subcarriers: np.ndarray) -> Snapshots:
    scs_hz, rate_hz = (float(arrays[name].item()) for name in ("scs_hz", "sample_rate_hz"))
    prbs = int(arrays["prbs"].item()) if "prbs" in arrays else (subcarriers[0] + subcarriers[-1] + 1) // 12
    if scs_hz / 15e3 not in (1, 2, 4, 8) or not 12 <= rate_hz / scs_hz <= 2**16:
        raise ValueError
    ofdm = Numerology(
        round(scs_hz / 1e3), prbs, round(rate_hz / scs_hz), bool(np.any(arrays.get("extended_cp")))
    )
    slots, starts, captures = (
        arrays.get(name, np.zeros(len(h))).astype(np.int64).reshape(len(h))
        for name in ("slot", "start_sample", "capture")
    )
    return Snapshots(ofdm, slots, starts, np.array([mean_delay_s(one, scs_hz) for one in h]), captures)


def _continuous(h: Complex, when: Snapshots) -> tuple[Complex, Real, float]:
    """Take out the frequency offset and the pauses. Also return how well neighbouring slots correlate."""
    gaps, broken = np.diff(when.counts()), np.diff(when.unbroken()) > 0
    flat = h.reshape(len(h), -1)
    products, norms = np.vecdot(flat[:-1], flat[1:]).astype(complex), np.linalg.norm(flat, axis=1)
    sizes, turns = norms[:-1] * norms[1:] + 1e-30, np.angle(products)
    for gap in np.unique(gaps[~broken]):
        alike = (gaps == gap) & ~broken
        if abs(products[alike].sum()) > COHERENT * sizes[alike].sum():
            turns[alike] = np.angle(products[alike].sum())
    gaps[broken] = gaps[~broken].max(initial=1)
    times_s = np.r_[0, np.cumsum(gaps)] / (100 * when.ofdm.slots_per_frame)
    phasors = np.exp(-1j * np.r_[0, np.cumsum(turns)]).astype(np.complex64)
    correlation = np.abs(products).sum() / sizes.sum() if len(gaps) else 1.0
    return h * phasors[:, None, None, None], times_s, float(correlation)


def _fit_taps(h: Complex, frequencies: np.ndarray, noise: float, path: Path) -> tuple[Real, Complex]:
    """Return the delays and taps[..., tap] of h[..., subcarrier]: the LMMSE fit under its own PDP."""
    links = h.reshape(-1, h.shape[-1])
    power = float(np.mean(np.abs(links) ** 2))
    looks = links[np.random.default_rng(0).permutation(len(links))[:_LOOKS]]
    lines = line_spectrum(looks.conj(), noise / 20, _RANGE_DB)
    if lines is None:
        raise InputError(f"{path}: no path stands above the noise.\nMeasure at a higher SNR.")
    kept = np.flatnonzero(lines.powers > 1e-7)[:: 2 if lines.blur else 1]
    delays_s, prior = lines.places[kept] / (frequencies[1] - frequencies[0]), lines.powers[kept]
    atoms = np.exp(-2j * np.pi * np.outer(frequencies, delays_s))
    floor = max(noise / 20 / power, 10 ** (-_RANGE_DB / 10))
    fit = np.linalg.solve(atoms.conj().T @ atoms + np.diag(floor / prior), atoms.conj().T)
    first_s = lines.quantile(0.01) / (frequencies[1] - frequencies[0])
    return delays_s - first_s, h @ fit.T.astype(np.complex64)
