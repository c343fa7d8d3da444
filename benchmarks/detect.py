"""How long `ota.detect` takes, warm, on 20 ms of a 20 MHz carrier. Each case must take under 10 s.

The signals come through the loopback with TDLA30 at 20 dB. The last case has a DMRS that is not the
standard's, so every search runs to its end.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import ota
from ota.radio.loopback import Loopback

TARGET_S = 10
CUSTOM = {"custom": {"period": 3, "offsets": [[0]]}}
CASES: dict[str, tuple[int, dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "106 PRBs at 15 kHz, 2 layers": (15, {"ports": [0, 1], "mcs": 12}, {}, {}),
    "4 PRBs at 30 kHz": (30, {"first_prb": 20, "prbs": 4}, {"type": "type2"}, {}),
    "DFT-s-OFDM, 50 PRBs": (30, {"prbs": 50, "transform_precoding": True}, {"hopping": "group"}, {}),
    "51 PRBs, with the RNTI": (30, {"mcs": 12, "rnti": 4321}, {}, {"ue.0.rnti": 4321}),
    "No standard DMRS, so it gives up": (30, {"mcs": 2}, CUSTOM, {}),
}


def record(path: Path, scs_khz: int, ue: dict[str, Any], dmrs: dict[str, Any]) -> None:
    carrier = {"scs_khz": scs_khz, "prbs": 106 if scs_khz == 15 else 51}
    channel = {"model": "TDLA30", "snr_db": 20, "rx_antennas": 2, "cfo_hz": 12e3, "delay_ns": 50_000}
    plan = ota.compile_plan({"carrier": carrier, "ue": [ue], "dmrs": dmrs, "channel": channel})
    transmitter, radio = ota.Transmitter(plan), Loopback(plan)
    for count in range(2 * len(plan.slots)):
        radio.send(transmitter.samples(count % len(plan.slots)))
    radio.finish()
    np.save(path, np.concatenate([block.samples for block in iter(radio.receive, None)], axis=1))


def main() -> int:
    missed = False
    print("| Grant to detect | Seconds of CPU |\n|---|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "grant.npy"
        for name, (scs_khz, ue, dmrs, given) in CASES.items():
            record(path, scs_khz, ue, dmrs)
            for _ in range(2):
                start = time.process_time()
                try:
                    found = ota.detect(path, rate=30.72e6, center=2.44e9, overrides=given)["experiment"][
                        "ue"
                    ][0]
                except ota.RunError:
                    found = None
                seconds = time.process_time() - start
            is_right = (
                found is None
                if dmrs is CUSTOM
                else found is not None and found["prbs"] == ue.get("prbs", found["prbs"])
            )
            is_right &= not given or (found is not None and found["mcs"] == ue["mcs"])
            missed |= seconds > TARGET_S or not is_right
            print(f"| {name} | {seconds:.1f}{'' if is_right else ', and wrong'} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
