"""The peaks of a plan's waveform, as an amplifier would see them."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft

from ota.nr import papr
from ota.plan.frame import Plan
from ota.tx.transmitter import Transmitter

OVERSAMPLING = 8


@dataclass
class AntennaPeaks:
    """One antenna's symbols, without their prefixes. Empty symbols do not count."""

    envelope: papr.Envelope = field(default_factory=papr.Envelope)
    data_papr_db: list[float] = field(default_factory=list)
    """Each symbol's peak over its own mean power, for the symbols with no DMRS or SRS."""
    dmrs_papr_db: list[float] = field(default_factory=list)


def measure_peaks(plan: Plan, slots: int) -> list[AntennaPeaks]:
    """Return the peaks of each antenna over `slots` slots. Unlike on air, each frame has new payload."""
    antennas = [AntennaPeaks() for _ in range(plan.antennas)]
    size = scipy.fft.next_fast_len(OVERSAMPLING * plan.ofdm.subcarriers)
    sounding = {antenna for ue in plan.ues if ue.srs for antenna in ue.antennas}
    for frame, first in enumerate(range(0, slots, plan.ofdm.slots_per_frame)):
        experiment = plan.experiment.model_copy(update={"seed": plan.experiment.seed + frame})
        transmitter = Transmitter(replace(plan, experiment=experiment))
        for slot, grants in enumerate(plan.slots[: slots - first]):
            sounded = np.flatnonzero(plan.srs_grid(slot).any(axis=(0, 2)))
            for antenna, grid in enumerate(transmitter.grid(slot)):
                used = np.flatnonzero(grid.any(axis=1))
                pilots = [s for g in grants if antenna in g.ue.antennas for s in g.layout.dmrs_symbols]
                has_dmrs = np.isin(used, pilots)
                samples = papr.oversampled(grid[used], size)
                ratios = papr.papr_db(samples)
                antennas[antenna].envelope.add(samples)
                antennas[antenna].data_papr_db += ratios[
                    ~has_dmrs & ~np.isin(used, sounded if antenna in sounding else [])
                ].tolist()
                antennas[antenna].dmrs_papr_db += ratios[has_dmrs].tolist()
    return antennas
