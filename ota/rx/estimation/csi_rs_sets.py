"""A slot's CSI-RS as CDM sets, so that the DMRS's estimator parts the two ports of each group."""

import numpy as np

from ota.nr.csi_rs import COVERS
from ota.plan.frame import Plan
from ota.rx.estimation.cdm_sets import CdmSet, segments
from ota.rx.estimation.delay_window import delay_windows


def find_csi_rs_sets(plan: Plan, slot: int) -> list[CdmSet]:
    """Each set describes one slot, which is slot 0 of its `sequences`. Its rows are antennas."""
    ofdm, signal = plan.ofdm, plan.csi_rs[slot]
    spans, cp = segments(0, ofdm.subcarriers, 24), ofdm.short_cp / ofdm.fft_size
    starts, width = np.array([span.start for span in spans]), len(spans[0])
    window, wide_window = delay_windows(np.pad(COVERS, ((0, 0), (0, 10))), 12, cp, 0, False, shared=False)
    sets = []
    for port in signal.ports[::2]:
        used = signal.values[port] != 0
        symbols, places = np.divmod(signal.elements[used], ofdm.subcarriers)
        subcarriers = places[places < width]
        pilots = np.add.outer(starts, subcarriers)
        sets.append(
            CdmSet(
                rows=port + np.arange(2),
                covers=np.tile(COVERS, width // 12).astype(np.complex64),
                subcarriers=subcarriers,
                width=width,
                starts=starts,
                positions=(int(symbols[0]),),
                time_cover=np.ones(1, np.complex64),
                code_length=2,
                elements=(symbols[0] * ofdm.fft_size + pilots)[None, None],
                sequences=signal.values[port, used][np.searchsorted(places, pilots)][None, None, None],
                power=1.0,
                window=window,
                wide_window=wide_window,
                span=12,
                cp=cp,
                shaping=0.0,
            )
        )
    return sets
