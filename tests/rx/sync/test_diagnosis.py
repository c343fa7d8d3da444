import re

import numpy as np
import pytest

from ota.experiment.channel import ChannelSection
from ota.rx.sync.diagnosis import compare_with_plan, diagnose, examine
from tests.support.plans import plan_of, transmitter_of
from tests.support.recordings import at_rate, noise, turned

RATE = 15.36e6
CARRIER = {"prbs": 12, "sample_rate_hz": RATE}
PLAN = plan_of(carrier=CARRIER)


def signal(**carrier):
    sent = transmitter_of(carrier=CARRIER | carrier).frame()[:, :30720]
    return 0.1 * sent / sent.std() + 0.003 * noise(sent.shape)


@pytest.mark.parametrize("scs_khz", [15, 30, 60])
def test_level_bandwidth_and_spacing_are_measured(scs_khz):
    findings = examine(turned(signal(scs_khz=scs_khz), 1e6, RATE) + 0.1, RATE)
    assert findings.seen["level"].startswith("-17.0 dBFS")
    assert findings.seen["clipping"] == "none"
    assert findings.seen["subcarrier spacing"].startswith(f"likeliest {scs_khz} kHz")
    assert "DC" in findings.seen["tone"]
    assert findings.band.width_hz == pytest.approx(144e3 * scs_khz, rel=0.05)
    assert findings.band.center_hz == pytest.approx(1e6, abs=50e3)


@pytest.mark.parametrize(
    ("name", "rate", "khz"), [("sib1.cf32", RATE, 15), ("ssb_x300.sigmf-data", 46.08e6, 30)]
)
def test_the_spacing_of_other_peoples_signals(reference, name, rate, khz):
    samples = np.fromfile(reference / "recordings" / name, np.complex64)[None]
    assert examine(samples, rate).seen["subcarrier spacing"].startswith(f"likeliest {khz} kHz")


def clipped(samples):
    return np.clip(samples.view(np.float32), -0.1, 0.1).view(np.complex64)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (
            lambda: 1e-4 * noise((1, 20000)),
            ["-80.0 dBFS", "level is low", "looks like noise", "no cyclic prefix"],
        ),
        (lambda: np.zeros((2, 20000), np.complex64), ["every sample is zero"]),
        (lambda: turned(np.ones((1, 20000)), 1.5e6, RATE), ["at +1.5 MHz, with 100%", "noise or a tone"]),
        (lambda: clipped(signal(cell_id=77)), ["% of the I and Q values", "Lower the receive gain"]),
        (lambda: signal(cell_id=77), ["likeliest 30 kHz", "carrier.cell_id"]),
        (lambda: signal(scs_khz=15), ["carrier.scs_khz = 15"]),
        (lambda: signal().conj(), ["inverted", "--conjugate"]),
        (lambda: turned(signal(), 2e6, RATE), ["+2 MHz from where it should be", "max_cfo_hz"]),
        (lambda: at_rate(signal(), RATE, 25e6), ["the sample rate is about 25 MHz"]),
        (lambda: signal().real.copy().view(np.complex64), ["real-valued"]),
        (lambda: signal().repeat(2, axis=1), ["holds 2 channels (--channels)"]),
        (lambda: signal()[:, :3], ["Record more"]),
        (lambda: signal(cell_id=77) * np.float32([[1], [1e-3]]), ["Antenna 1"]),
    ],
)
def test_each_cause_gets_its_advice(make, expected):
    message = diagnose(PLAN, make())
    for part in ["level", "clipping", "bandwidth", "subcarrier spacing", "best correlation", *expected]:
        assert part in message
    assert ("real-valued" in message) == ("real-valued" in expected)


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: 1e-4 * noise((1, 20000)), "snr_db"),
        (lambda: np.zeros((2, 20000), np.complex64), "dead_rx"),
        (lambda: clipped(signal(cell_id=77)), "adc_backoff_db"),
        (lambda: turned(signal(), 2e6, RATE), "cfo_hz"),
        (lambda: signal(cell_id=77) * np.float32([[1], [1e-3]]), "rx_gain_db"),
    ],
)
def test_on_the_loopback_the_advice_names_channel_keys(make, key):
    message = diagnose(PLAN, make(), "loopback")
    assert key in (keys := set(re.findall(r"channel\.(\w+)", message)))
    assert keys <= set(ChannelSection.model_fields)
    assert not re.search("cable|attenuator|transmitter|cell_id|--", message)


def test_only_a_recording_is_pointed_to_detect():
    findings = examine(samples := signal(cell_id=77), RATE)
    compare_with_plan(findings, PLAN, samples, RATE)
    assert "ota detect" in findings.text("")
    assert "ota detect" not in diagnose(PLAN, samples)


def test_a_dmrs_too_short_for_a_foreign_payload_is_named():
    ue = {"prbs": 1, "mapping": "B", "symbols": 2}
    sent = transmitter_of(ue, carrier=CARRIER, seed=9).frame()[:, :16000]
    message = diagnose(plan_of(ue, carrier=CARRIER), sent + 0.1 * noise(sent.shape))
    assert "own payload" in message
