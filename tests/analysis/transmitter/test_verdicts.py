"""Each verdict flips at its limit."""

import numpy as np
import pytest
from pytest import approx

import ota
from tests.support.bench import Faults

CLEAN = {"transmitter": {"filter": True}, "carrier": {"sample_rate_hz": 61.44e6}}


def phase_for(image_db):
    return 2 * np.degrees(np.arctan(10 ** (image_db / 20)))


def step(gain):
    return Faults(gain=lambda time: np.where(time > 1.9995e-3, gain, 1))


# The link, the quantity, its limit, how near the two tries are to it, and the second chain's fault of a size.
CASES = [
    ("uplink", "frequency_error_hz", 244, 2, lambda size: Faults(frequency_hz=-size)),
    ("downlink", "frequency_error_hz", 122, 2, lambda size: Faults(frequency_hz=size)),
    ("uplink", "evm_percent", 8, 0.4, lambda size: Faults(snr_db=-20 * np.log10(size / 100))),
    ("downlink", "evm_percent", 8, 0.2, lambda size: Faults(snr_db=-20 * np.log10(size / 100))),
    ("uplink", "carrier_leakage_dbc", -28, 0.1, lambda size: Faults(leakage_dbc=size)),
    ("uplink", "iq_image_db", -28, 0.1, lambda size: Faults(iq_phase_deg=phase_for(size))),
    ("uplink", "flatness_db", 4, 0.1, lambda size: Faults(tilt_db=size)),
    ("uplink", "time_alignment_ns", 130, 1, lambda size: Faults(delay_ns=size)),
    ("downlink", "time_alignment_ns", 65, 1, lambda size: Faults(delay_ns=-size)),
    ("uplink", "relative_phase_deg", 40, 0.2, lambda size: step(np.exp(1j * np.radians(size)))),
    ("uplink", "relative_power_db", 4, 0.1, lambda size: step(10 ** (-size / 20))),
]


@pytest.mark.parametrize(
    ("link", "quantity", "limit", "margin", "fault"), CASES, ids=[f"{c[0]} {c[1]}" for c in CASES]
)
def test_a_verdict_flips_at_its_limit(bench, link, quantity, limit, margin, fault):
    experiment = bench.experiment(link, ports=[0, 2])
    for size in limit - margin, limit + margin:
        row = bench(experiment, Faults(), fault(size), slots=8, size=512).rows[quantity]
        assert (row["limit"], row["passed"]) == (approx(limit), size < limit)
        assert row["where"].endswith("1")


@pytest.mark.parametrize(
    ("link", "device", "quantity", "offset_hz", "limit"),
    [
        ("uplink", "pc3", "aclr_db", -10e6, 30),
        ("uplink", "pc1", "aclr_db", 14e6, 37),
        ("downlink", "wide-area", "aclr_db", 6e6, 45),
        ("downlink", "local-area", "second_aclr_db", 20e6, 45),
    ],
)
def test_aclr_flips_at_its_limit(bench, link, device, quantity, offset_hz, limit):
    experiment = bench.experiment(
        link, sections=CLEAN | {"transmitter": {"filter": True, "device_class": device}}
    )
    clean = ota.Transmitter(ota.compile_plan(experiment)).frame()[:, : 8 * 30720]
    tone = np.std(clean) * np.exp(2j * np.pi * offset_hz / 61.44e6 * np.arange(clean.shape[1]))
    for aclr_db in limit - 0.1, limit + 0.1:
        row = bench.read(experiment, clean + tone * 10 ** (-aclr_db / 20), 61.44e6).rows[quantity]
        assert (row["limit"], row["passed"]) == (limit, aclr_db > limit)


def test_occupied_bandwidth_flips_when_half_a_percent_lies_outside(bench):
    experiment = bench.experiment(sections=CLEAN)
    clean = ota.Transmitter(ota.compile_plan(experiment)).frame()[:, : 4 * 30720]
    tone = np.std(clean) * np.exp(2j * np.pi * 7 / 61.44 * np.arange(clean.shape[1]))
    for share in 0.0045, 0.0055:
        row = bench.read(experiment, clean + tone * np.sqrt(share), 61.44e6).rows["occupied_bandwidth_hz"]
        assert (row["limit"], row["passed"]) == (10e6, share < 0.005)


@pytest.mark.parametrize(
    ("power_dbm", "limits"), [(10.5, (-28, -28)), (10, (-25, -25)), (-1, (-20, -25)), (-31, (-10, -25))]
)
def test_the_output_power_chooses_the_limits(bench, power_dbm, limits):
    experiment = bench.experiment(mcs=3, sections={"transmitter": {"output_power_dbm": power_dbm}})
    rows = bench(experiment, Faults(), slots=2, size=512).rows
    assert (rows["carrier_leakage_dbc"]["limit"], rows["iq_image_db"]["limit"]) == limits
    assert rows["evm_percent"]["limit"] == 17.5
