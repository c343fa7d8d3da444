"""The closed loop on the `8tx` preset: what a choice costs, and how near it comes to the best.

With no argument, only the cost. `quality` adds, at 3 km/h, the precoder against a search on the true
channel, and "auto" against the best fixed rank and MCS, which takes some minutes.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from statistics import fmean, median

import numpy as np

from ota.channel.truth import Truth
from ota.nr import codebooks
from ota.pipeline.link import run_link
from ota.pipeline.setup import load_plan
from ota.plan.frame import Plan
from ota.plan.resolve.adaptive import allowed_tpmis
from ota.plan.schedule import UNSTEERED, Schedule
from ota.radio.loopback import Loopback
from ota.rx.receiver import Receiver
from ota.rx.result import SlotResult
from ota.rx.scheduling.scheduler import Scheduler
from ota.tx.transmitter import Transmitter

MOST_SLOTS, MOST_LOSS_DB, LEAST_SHARE, BLER_TOLERANCE = 4, 0.5, 0.9, 0.05
ROUNDS, SLOTS, SETTLING_SLOTS = 9, 500, 100
SNRS_DB = -5, 5, 15, 25, 35


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def results_of(plan: Plan, slots: int = SLOTS) -> list[SlotResult]:
    return [result for result, _ in run_link(plan, Loopback(plan), slots)]


def cost() -> bool:
    """A choice covers every rank, TPMI and MCS. A slot is one of rank 8, decoded, in a long fixed run."""
    fixed = {"ue.0.rank": 8, "ue.0.mcs": 16, "ue.0.precoding.tpmi": 0, "channel.snr_db": 40, "ue.0.srs": None}
    plan = load_plan("8tx", fixed | {"channel.model": "TDLA30", "record.channel_every": 0})
    radio, frame = Loopback(plan), Transmitter(plan).frame()
    radio.send(np.tile(frame, 2 * ROUNDS))
    samples = np.hstack([block.samples for block in iter(radio.receive, None)])
    receiver, pieces = Receiver(plan, threads=1), np.array_split(samples, ROUNDS, axis=1)
    slot_s = median(cpu_seconds(partial(receiver.push, piece)) for piece in pieces) / (2 * len(plan.slots))
    print("| Codebook | Precoders | A choice, in slots |\n|---|--:|--:|")
    worst = 0.0
    for codebook in codebooks.EIGHT_PORT_CODEBOOKS:
        plan = load_plan("8tx", {"ue.0.precoding.codebook": codebook})
        schedule = Schedule(plan)
        scheduler = Scheduler(plan, schedule)
        scheduler.observe(results_of(plan, 2)[0])
        choose = partial(scheduler.decide, schedule.latest.grants, UNSTEERED)
        choice_s = median(cpu_seconds(choose) for _ in range(ROUNDS))
        count = sum(map(len, allowed_tpmis(plan.experiment.ue[0]).values()))
        print(f"| `{codebook}` | {count} | {choice_s / slot_s:.1f} |")
        worst = max(worst, choice_s / slot_s)
    return worst < MOST_SLOTS


def precoder_loss_db(plan: Plan, results: list[SlotResult]) -> float:
    """Return the mean by which the best TPMI of a slot's rank, on its true channel, has the higher SINR."""
    truth, section, losses = Truth(plan), plan.experiment.ue[0], []
    assert section.precoding and section.precoding.codebook
    for result in results:
        grant = result.grants[0]
        h = truth.antenna_channel(result.slot, result.start_sample, result.cfo_hz, 6)[..., ::4].T
        table, tpmis = (
            codebooks.precoders(section.precoding.codebook, grant.rank),
            allowed_tpmis(section)[grant.rank],
        )
        layers = h @ np.array([table[tpmi] for tpmi in tpmis])[:, None]
        errors = np.linalg.inv(np.eye(grant.rank) + layers.conj().mT @ layers / truth.noise_power)
        sinr_db = 10 * np.log10(np.expm1(-np.log(errors.diagonal(0, 2, 3).real).mean(axis=(1, 2))))
        losses.append(sinr_db.max() - sinr_db[tpmis.index(grant.tpmi or 0)])
    return fmean(losses)


def quality() -> bool:
    """The fixed grants keep tpmi = "auto", and the best is found by climbing from the loop's usual one."""
    print("\n| SNR, dB | Precoder's loss, dB | BLER | Auto, Mbit/s | Best fixed rank, MCS | Its Mbit/s |")
    print("|--:|--:|--:|--:|--:|--:|")
    passed = True
    for snr_db in SNRS_DB:
        keys = {"channel.snr_db": snr_db, "carrier.prbs": 12, "record.channel_every": 0}
        plan = load_plan("8tx", keys)
        results = results_of(plan)[SETTLING_SLOTS:]

        @cache
        def fixed_mbps(grant: tuple[int, int], keys: dict[str, int] = keys) -> float:
            own = load_plan("8tx", keys | {"ue.0.rank": grant[0], "ue.0.mcs": grant[1]})
            return mbps(results_of(own)[SETTLING_SLOTS:])

        grants = [result.grants[0] for result in results]
        best = (
            round(median(each.rank for each in grants)),
            round(median(np.mean(each.mcs) for each in grants)),
        )
        while (step := max(neighbours(*best), key=fixed_mbps)) != best:
            best = step
        loss_db, share = precoder_loss_db(plan, results[::19]), mbps(results) / fixed_mbps(best)
        bler = fmean(not block.crc_ok for result in results for block in result.blocks)
        print(
            f"| {snr_db} | {loss_db:.2f} | {bler:.3f} | {mbps(results):.1f} | {best[0]}, {best[1]} | "
            f"{fixed_mbps(best):.1f} |",
            flush=True,
        )
        off_target = abs(bler - plan.experiment.adaptation.target_bler)
        passed &= loss_db < MOST_LOSS_DB and share > LEAST_SHARE and off_target < BLER_TOLERANCE
    return passed


def neighbours(rank: int, mcs: int) -> list[tuple[int, int]]:
    """A layer more carries about as much at an MCS that is lower in proportion."""
    others = [
        (other, round((mcs + 2) * rank / other) - 2) for other in (rank - 1, rank + 1) if 1 <= other <= 8
    ]
    return [(r, min(max(m, 0), 28)) for r, m in [(rank, mcs), (rank, mcs - 1), (rank, mcs + 1), *others]]


def mbps(results: list[SlotResult]) -> float:
    return (
        2e-3 * sum(block.size for result in results for block in result.blocks if block.crc_ok) / len(results)
    )


if __name__ == "__main__":
    sys.exit(0 if all([cost(), "quality" not in sys.argv or quality()]) else 1)
