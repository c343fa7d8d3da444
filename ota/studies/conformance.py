"""Twenty PUSCH requirements of TS 38.104 V19.4.0 as loopback experiments."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ota.experiment.loader import load_experiment
from ota.pipeline.link import run_link
from ota.plan.compile import compile_plan
from ota.radio.loopback import Loopback
from ota.results.tally import Tally

REQUIRED_THROUGHPUT = 0.7

# Table, reference channel, kHz, PRBs, mapping, layers, receive antennas, channel, Doppler, MCS, SNR.
_ROWS = """
8.2.1.2-1  A3-8    15   25  A  1  2  TDLB100  400  qam64    2  -2.3
8.2.1.2-1  A4-8    15   25  A  1  2  TDLC300  100  qam64   16  10.1
8.2.1.2-1  A5-8    15   25  A  1  2  TDLA30    10  qam64   20  12.3
8.2.1.2-1  A3-22   15   25  A  2  2  TDLB100  400  qam64    2   1.0
8.2.1.2-2  A9-2    15   52  A  1  2  TDLA30    10  qam256  20  19.5
8.2.1.2-3  A4-10   15  106  A  1  4  TDLC300  100  qam64   16   6.2
8.2.1.2-4  A4-11   30   24  A  1  2  TDLC300  100  qam64   16  10.2
8.2.1.2-5  A3-12   30   51  A  1  2  TDLB100  400  qam64    2  -2.9
8.2.1.2-5  A4-26   30   51  A  2  2  TDLC300  100  qam64   16  18.1
8.2.1.2-6  A5-13   30  106  A  1  2  TDLA30    10  qam64   20  12.4
8.2.1.2-13 A4-27   30  106  B  2  4  TDLC300  100  qam64   16  11.2
8.2.1.2-1  A3-39   15   25  A  4  4  TDLB100  400  qam64    2   1.8
8.2.1.2-4  A7-3    30   24  A  4  4  TDLC300  100  qam64   12  14.9
8.2.1.2-6  A11-5   30  106  A  4  4  TDLA30    10  qam64   17  19.6
8.2.2.2-1  A3-31   15   25  A  1  2  TDLB100  400  qam64    2  -2.4
8.2.2.2-2  A3-32   30   24  A  1  2  TDLB100  400  qam64    2  -2.5
8.2.15.2-1 A4-8    15   25  A  1  2  TDLC300  100  qam64   16  10.1
8.2.15.2-1 A4-22   15   25  A  2  2  TDLC300  100  qam64   16  18.2
8.2.15.2-2 A4-11   30   24  A  1  2  TDLC300  100  qam64   16  10.2
8.2.15.2-2 A4-25   30   24  A  2  2  TDLC300  100  qam64   16  18.4
"""


@dataclass(frozen=True)
class Requirement:
    """The SNR at which a base station must reach 70% of a reference channel's throughput."""

    table: str
    reference_channel: str
    scs_khz: int
    prbs: int
    mapping: str
    layers: int
    rx_antennas: int
    model: str
    doppler_hz: int
    mcs_table: str
    mcs: int
    snr_db: float

    @property
    def name(self) -> str:
        return f"{self.table}/{self.layers}x{self.rx_antennas}/{self.reference_channel}"

    def experiment(self) -> dict[str, Any]:
        """Return the test at the required SNR, as the keys of an experiment file.

        The standard adds no delay or frequency offset. These do, so that the receiver has to find them.
        """
        transform_precoding, enhanced = self.table.startswith("8.2.2."), self.table.startswith("8.2.15.")
        ue: dict[str, Any] = {
            "mapping": self.mapping,
            "ports": [8 * enhanced + layer for layer in range(self.layers)],
            "mcs_table": self.mcs_table,
            "mcs": self.mcs,
            "transform_precoding": transform_precoding,
        }
        if self.layers > 1:
            ue["precoding"] = {"antenna_ports": self.layers, "tpmi": 0}
        return {
            "name": self.name,
            "link": "uplink",
            "carrier": {"scs_khz": self.scs_khz, "prbs": self.prbs},
            "dmrs": {
                "type": "etype1" if enhanced else "type1",
                "length": 1,
                "additional_position": 1,
                "cdm_groups_without_data": 2,
                **({"pusch_identity": 0} if transform_precoding else {"scrambling_ids": [0, 0]}),
            },
            "ue": [ue],
            "channel": {
                "model": self.model,
                "doppler_hz": self.doppler_hz,
                "rx_antennas": self.rx_antennas,
                "snr_db": self.snr_db,
                "delay_ns": 41_700,
                "cfo_hz": 700,
            },
            "receiver": {"harq_transmissions": 4},
            "record": {"channel_every": 0},
        }

    def throughput(self, snr_db: float, slots: int, seed: int = 1) -> float:
        """Return the share of the reference channel's throughput that is reached. Missed slots count."""
        plan = compile_plan(load_experiment(self.experiment(), {"channel.snr_db": snr_db, "seed": seed}))
        tally = Tally(plan)
        with closing(Loopback(plan)) as radio:
            link = run_link(plan, radio, slots)
            for result, _ in link:
                tally.add(result)
        return tally.summary("loopback", link.slots_lost)["throughput_fraction"] or 0.0


def _requirement(row: str) -> Requirement:
    table, channel, scs, prbs, mapping, layers, antennas, model, doppler, mcs_table, mcs, snr = row.split()
    return Requirement(
        table, f"G-FR1-{channel}", int(scs), int(prbs), mapping, int(layers), int(antennas),
        model, int(doppler), mcs_table, int(mcs), float(snr),
    )  # fmt: skip


REQUIREMENTS = tuple(map(_requirement, _ROWS.strip().splitlines()))
