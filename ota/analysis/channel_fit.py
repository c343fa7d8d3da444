"""What the channel estimator's own fit says of a run: its residual, and the paths that it learnt."""

from collections.abc import Iterator, Sequence

import numpy as np

from ota.arrays import Real
from ota.plan.frame import Plan
from ota.results.findings import Doubt
from ota.results.limits import port_name
from ota.results.tally import Summary

ChannelFit = tuple[float, Real | None]
"""A slot's `residual_db` and `port_isi_db`."""

RESIDUAL_DB = 3.0
NOTABLE_ISI_DB = -33.0


def unmodelled_channel(fits: Sequence[ChannelFit]) -> Iterator[Doubt]:
    residual_db = np.median([residual_db for residual_db, _ in fits] or 0)
    if residual_db > RESIDUAL_DB:
        text = (
            f"What the channel estimate leaves of the DMRS is {residual_db:.1f} dB above the noise, so "
            "SINR and power are unreliable. Likeliest is a path later than the DMRS resolves, which a "
            "smaller carrier.scs_khz or fewer ports in a CDM group would take in; next, a DMRS port or type "
            "that is not the experiment's."
        )
        yield Doubt(kind="residual", metrics=["sinr_db", "power_db", "delay_ns"], message=text)


def paths_beyond_prefix(plan: Plan, summary: Summary, fits: Sequence[ChannelFit]) -> Iterator[str]:
    """Yield a warning, and no doubt: the ISI is really there, and the EVM rightly includes it."""
    known = [isi_db for _, isi_db in fits if isi_db is not None]
    isi_db = np.ma.median(np.ma.masked_invalid(known), axis=0).filled(-np.inf) if known else np.zeros(0)
    if late := int((isi_db > NOTABLE_ISI_DB).sum()):
        name = port_name(summary, summary["ports"][isi_db.argmax()])
        prefix_ns = 1e9 * plan.ofdm.short_cp / plan.ofdm.sample_rate_hz
        yield (
            f"The channel of {name}{f' and {late - 1} more' * (late > 1)} has paths beyond the cyclic "
            f"prefix of {prefix_ns:,.0f} ns. Their ISI, {-isi_db.max():.0f} dB below the signal, is part "
            "of the EVM. Use a smaller carrier.scs_khz, or shorten the delay."
        )
