"""The scan's integer kernels against their formula, and the screen against the search that it spares."""

import numpy as np
import pytest

from ota.rx.sync.acquisition import Acquirer
from ota.rx.sync.scan import MARGIN_STEPS, Scanner
from ota.rx.sync.signature import dmrs_signature
from tests.support import spoil
from tests.support.streams import impaired, noise, quick_plan, sent, tone

EIGHT_LAYERS = {"ports": [0, 1, 2, 3, 8, 9, 10, 11]}, {"dmrs": {"type": "etype1"}}


@pytest.mark.parametrize("cfo_hz", [-195e3, 15e3, 600e3])
@pytest.mark.parametrize("ue", [{}, {"transform_precoding": True, "prbs": 20}, {"ports": [0, 1, 2]}])
def test_the_strongest_peak_is_the_differential_correlation(ue, cfo_hz):
    plan = quick_plan(ue)
    ofdm, signature = plan.ofdm, dmrs_signature(plan)
    scanner = Scanner(ofdm, signature, 700e3)
    x = impaired(plan, spoil.padded(sent(plan, [0]), 2000, 9000), cfo_hz=cfo_hz, snr_db=3)
    peak = next(scanner.scan(x, MARGIN_STEPS * scanner.step, 3000, 10))

    streams, lag, total, count = signature.slots[peak.slot], peak.lag, 0, 0
    turned = x * tone(plan, -peak.cfo_hz, x.shape[1])
    for symbol in set(streams.symbols.tolist()):
        body = ofdm.body_starts[peak.slot, symbol]
        opening = peak.start + scanner.step * round((body - ofdm.short_cp / 2) / scanner.step)
        bins = np.arange(streams.values.shape[1]) - ofdm.subcarriers // 2
        y = np.fft.fft(turned[:, opening : opening + ofdm.fft_size])[:, bins]
        known = streams.values[streams.symbols == symbol]
        seen, wanted = ((each[:, lag:] * each[:, :-lag].conj()).sum(axis=0) for each in (y, known))
        levels = np.abs(wanted) > 0
        weights = np.rint(1.4 * np.abs(wanted) / np.abs(wanted[levels]).mean())
        phases = np.angle(seen * wanted.conj()) + 2 * np.pi * lag * (body - opening) / ofdm.fft_size
        total, count = total + weights @ np.exp(1j * phases), count + weights @ weights
    assert peak.strength == pytest.approx(abs(total) ** 2 / count, rel=0.08)
    if not ue.get("transform_precoding"):
        assert (peak.slot, peak.cfo_hz) == (0, cfo_hz)
        assert abs(peak.start - 2000) < scanner.step


@pytest.mark.parametrize(
    ("ue", "sections", "snr_db"),
    [({}, {}, -6), ({"prbs": 6}, {}, 0), ({"transform_precoding": True}, {}, -6), (*EIGHT_LAYERS, -5)],
)
def test_the_screen_passes_every_weak_slot_that_the_search_finds(ue, sections, snr_db):
    plan, found = quick_plan(ue, **sections), 0
    acquirer, slot = Acquirer(plan), sent(plan, [5])
    for seed in range(12):
        rng = np.random.default_rng(seed)
        start = int(rng.integers(2 * acquirer.span))
        x = spoil.padded(slot, acquirer.margin + start, acquirer.samples_needed(2 * acquirer.span))
        y = impaired(plan, x, cfo_hz=rng.uniform(-2e5, 2e5), snr_db=snr_db, seed=seed)
        y += (seed % 3 == 1) * 30 * tone(plan, 1.1e6, y.shape[1]) + (seed % 3 == 2) * 30
        earliest = start // acquirer.span * acquirer.span
        if acquirer.find(
            y[:, earliest:][:, : acquirer.samples_needed(acquirer.span)], earliest, acquirer.span
        ):
            found += 1
            assert acquirer.screen(y, 2 * acquirer.span) <= start
    assert found >= 6


@pytest.mark.parametrize(("ue", "sections", "antennas"), [({}, {}, 2), (*EIGHT_LAYERS, 8)])
def test_the_screen_stops_nearly_all_noise(ue, sections, antennas):
    acquirer = Acquirer(quick_plan(ue, **sections))
    starts = acquirer.screen_span
    blocks = (noise((antennas, acquirer.samples_needed(starts)), seed) for seed in range(12))
    assert sum(acquirer.screen(block.astype(np.complex64), starts) == starts for block in blocks) >= 10
