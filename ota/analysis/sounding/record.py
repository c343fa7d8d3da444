"""As many of a run's kept estimates as fit in a fixed memory, on one axis of delay."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.channel.snapshots import Snapshots, mean_delay_s, shaping_gains
from ota.results.records import KeptSlot
from ota.results.run import Run

BUDGET_BYTES = 24 << 20
STRIDE = 2
"""No DMRS has pilots closer than this on average."""
MAX_SURVEY_SLOTS = 200
MAX_SERIES_SLOTS = 2000
SERIES_PRBS = 32
_LEAST_SHAPING = 1e-2


@dataclass(frozen=True, eq=False)
class Record:
    when: Snapshots
    subcarriers: Index
    h: Complex
    """[slot kept, rx, port, a port's first or second DMRS position, subcarrier]; NaN where there is none."""
    noise: Real
    """On a resource element, [rx]."""


def survey(run: Run) -> Record:
    """Return the whole band in slots that are spread over the run."""
    subcarriers = np.arange(0, run.plan.ofdm.subcarriers, STRIDE)
    return _read(run, run.details(at_most=min(_room(run, subcarriers), MAX_SURVEY_SLOTS)), subcarriers)


def series(run: Run) -> Record:
    """Return a few subcarriers of each UE in the first slots kept, with none left out."""
    chosen: set[int] = set()
    for ue in run.plan.received_ues:
        prbs = sorted({first // 12 for band in bands_of(run, ue.index) for first in band[::12]})
        chosen.update(prbs[:: -(-len(prbs) // SERIES_PRBS)])
    subcarriers = 12 * np.array(sorted(chosen)) + 6
    return _read(run, islice(run.details(), min(_room(run, subcarriers), MAX_SERIES_SLOTS)), subcarriers)


def bands_of(run: Run, ue: int) -> list[range]:
    """Return the runs of subcarriers over which a UE's channel is continuous."""
    bands = {part.subcarriers for grant in run.plan.grants_of(ue) for part in grant.layout.parts}
    return sorted(bands, key=lambda band: band.start)


def _room(run: Run, subcarriers: Index) -> int:
    rx, ports = next(run.details()).h.shape[:2]
    return max(BUDGET_BYTES // (16 * rx * ports * len(subcarriers)), 2)


def _read(run: Run, kept: Iterable[KeptSlot], subcarriers: Index) -> Record:
    ofdm, shaping = run.plan.ofdm, shaping_gains(run.plan)[:, None]
    unshaping = shaping.conj() / np.maximum(np.abs(shaping) ** 2, _LEAST_SHAPING)
    rows, estimates = [], []
    for slot in kept:
        h = slot.h[..., subcarriers] * unshaping[..., subcarriers]
        h = np.concatenate([h, np.full_like(h[:, :, :1], np.nan)], axis=2)
        estimates.append(
            np.take_along_axis(h, np.argsort(np.isnan(h[:1]), axis=2, kind="stable")[:, :, :2], axis=2)
        )
        delay_s = mean_delay_s(slot.h[..., ::STRIDE], STRIDE * ofdm.scs_hz)
        rows.append((slot.slot, slot.start_sample, delay_s, slot.noise_power))
    slots, starts, delays_s, noise = map(np.array, zip(*rows, strict=True))
    # The slot that an event touched belongs neither to what came before nor to what follows.
    events = [event["start_sample"] + ofdm.slot_lengths[0] // 2 for event in run.summary["events"] or ()]
    breaks = sorted(
        [
            *events,
            *(start - ofdm.slot_lengths[0] for start in events),
            *(start for start, _ in run.captures()),
        ]
    )
    when = Snapshots(ofdm, slots, starts, delays_s, np.searchsorted(breaks, starts, "right"))
    return Record(when, subcarriers, when.aligned(np.stack(estimates), subcarriers), np.median(noise, axis=0))
