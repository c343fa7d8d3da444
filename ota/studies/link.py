"""Error rates, throughput, EVM and NMSE of a point, for the whole link and for each codeword."""

import math
from collections import defaultdict
from contextlib import closing

import numpy as np

from ota.analysis.self_check import GAP_DB, sinr_gap_db
from ota.plan.frame import Plan
from ota.plan.resolve.adaptive import chooses_precoder
from ota.results.header import describe
from ota.results.metrics import METRICS, sinr_from_evm
from ota.results.statistics import BlockCounts
from ota.results.tally import labels_of
from ota.studies import intervals
from ota.studies.drops import Drop, Drops, OnAir
from ota.studies.metrics import Outcome, Row
from ota.studies.schema import StopSection

MIN_DROPS = 4
"""A point does not stop for errors before it has drops enough for an interval."""
DOUBTFUL_SINR = (
    "At some points sinr_db, which is predicted from the DMRS, is 3 dB or more from what the EVM shows. "
    "Go by evm_percent there; `ota run` on such a point names the likeliest cause."
)
SLOTS_LEFT_OUT = (
    "At some points slots were not found. They count as block errors, but EVM, NMSE and SINR leave them out, "
    "and so look better there than they are."
)
_RATES = "bler", "first_bler", "residual_bler", "ber", "throughput_fraction"
_POWERS = "evm_percent", "nmse_db", "sinr_db"


class _Sums:
    """Each drop's numerator and denominator of each metric, for one codeword or for all."""

    def __init__(self, plan: Plan, slots_per_s: float, codeword: tuple[int, int] | None) -> None:
        self._codeword, self._slots_per_s = codeword, slots_per_s
        # Where the rank may change, no layer belongs to one codeword.
        owned = [codeword] * (not any(map(chooses_precoder, plan.experiment.ue)))
        self._ports = [not codeword or (layer.ue, layer.codeword) in owned for layer in plan.received_layers]
        carried = [plan.received_grants(slot) for slot in range(plan.ofdm.slots_per_frame)]
        sizes = [
            size
            for grants in carried
            for grant in grants
            for block, size in {
                own.transport_block: own.transport.size for own in grant.layout.codewords
            }.items()
            if codeword in (None, (grant.ue.index, block)) and plan.experiment.receiver.decode
        ]
        slots = sum(map(bool, carried))
        self._blocks_per_slot, self._bits_per_slot = len(sizes) / slots, sum(sizes) / slots
        self._drops: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.blocks = self.errors = self._compared_blocks = 0
        self._fades = 0.0

    def add(self, drop: Drop) -> None:
        counts = BlockCounts()
        for result, _ in drop.scored:
            for block in result.blocks:
                if self._codeword in (None, (block.ue, block.codeword)):
                    counts.add(block)
        # A slot that was not found is a failure, or a receiver that loses lock would look better for it.
        missed = round(drop.slots_lost * self._blocks_per_slot)
        self.blocks += counts.blocks + missed
        self.errors += counts.errors + missed
        self._compared_blocks += counts.final_blocks
        self._fades += drop.fades
        offered_bits = counts.offered_bits + drop.slots_lost * self._bits_per_slot
        air_time_s = (len(drop.scored) + drop.slots_lost) / self._slots_per_s
        nmse = np.array([nmse for _, nmse in drop.scored if nmse], float).reshape(-1, 2, len(self._ports))
        fractions = {
            "bler": (counts.errors + missed, counts.blocks + missed),
            "first_bler": (counts.first_errors + missed, counts.first_blocks + missed),
            "residual_bler": (counts.final_errors + missed, counts.final_blocks + missed),
            "ber": (counts.bit_errors, counts.compared_bits),
            "throughput_fraction": (counts.delivered_bits, offered_bits),
            "throughput_mbps": (counts.delivered_bits / 1e6, air_time_s),
            "offered_mbps": (offered_bits / 1e6, air_time_s),
            "nmse_db": tuple(nmse[..., self._ports].sum(axis=(0, 2))),
        }
        for name in "evm_percent", "sinr_db":
            values = np.array(
                [getattr(result, f"port_{name}")[self._ports] for result, _ in drop.scored], float
            )
            fractions[name] = np.nansum(METRICS[name].average.linear(values)), np.isfinite(values).sum()
        for name, (part, whole) in fractions.items():
            self._drops[name].append((float(part), float(whole)))

    def row(self) -> Row:
        drops = self._drops

        def rate(name: str, trials: float = math.inf) -> intervals.Estimate:
            return intervals.proportion(drops[name], trials, self._fades)

        estimates = {name: rate(name) for name in ("bler", "first_bler", "residual_bler")}
        # Bits fail a block at a time, so only blocks count as trials until the drops show their spread.
        spread = sum(errors > 0 for errors, _ in drops["ber"]) > 1
        estimates["ber"] = rate("ber", math.inf if spread else self._compared_blocks)
        estimates["throughput_fraction"] = share = rate("throughput_fraction", self.blocks)
        if self._offer_varies:
            value, low, high = intervals.ratio(drops["throughput_mbps"])
            estimates["throughput_mbps"] = value, max(low, 0), high
        else:
            offered_mbps = intervals.ratio(drops["offered_mbps"])[0]
            estimates["throughput_mbps"] = intervals.mapped(lambda x: x * offered_mbps, share)
        for name in _POWERS:
            estimates[name] = intervals.mapped(METRICS[name].average.back, intervals.power_ratio(drops[name]))
        return {"blocks": self.blocks, "block_errors": self.errors} | intervals.columns(estimates)

    def deviations(self) -> dict[str, list[float]]:
        drops = self._drops
        names = [name for name in _RATES if intervals.mixed_drops(drops[name]) >= intervals.MIN_MIXED_DROPS]
        names += ["throughput_mbps"] * ("throughput_fraction" in names or self._offer_varies)
        return {
            name: intervals.deviations(drops[name], METRICS[name].average.back) for name in [*names, *_POWERS]
        }

    @property
    def _offer_varies(self) -> bool:
        """Under link adaptation the drops differ in what is sent, and not only in how much of it arrives."""
        offers = [bits / time_s for bits, time_s in self._drops["offered_mbps"] if time_s]
        return bool(offers) and not math.isclose(min(offers), max(offers), rel_tol=1e-6)


def measure_link(plan: Plan, stop: StopSection, radio: OnAir | None = None) -> Outcome:
    header = describe(plan, radio="")
    whole = _Sums(plan, header.scheduled_slots_per_s, None)
    codewords = dict.fromkeys((layer.ue, layer.codeword) for layer in plan.received_layers)
    each = {codeword: _Sums(plan, header.scheduled_slots_per_s, codeword) for codeword in codewords}
    counts = {"drops": 0, "slots_received": 0, "slots_lost": 0}
    with closing(Drops(plan, stop, radio)) as drops:
        for drop in drops:
            for sums in whole, *each.values():
                sums.add(drop)
            counts["drops"] += 1
            counts["slots_received"] += len(drop.scored)
            counts["slots_lost"] += drop.slots_lost
            if stop.errors and whole.errors >= stop.errors and counts["drops"] >= MIN_DROPS:
                break
    row = whole.row()
    predicted_db, measured_db = row["sinr_db"], sinr_from_evm(row["evm_percent"])
    doubtful = (
        None not in (predicted_db, measured_db) and abs(sinr_gap_db(predicted_db, measured_db or 0)) > GAP_DB
    )
    return Outcome(
        counts | row,
        [{"ue": ue, "codeword": codeword} | sums.row() for (ue, codeword), sums in each.items()],
        labels=labels_of(header, drops.status),
        warnings=[
            *plan.non_standard,
            *drops.status.warnings,
            *[DOUBTFUL_SINR] * doubtful,
            *[SLOTS_LEFT_OUT] * bool(counts["slots_lost"]),
        ],
        deviations=whole.deviations(),
    )
