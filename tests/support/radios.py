"""Small experiments for the emulated radios, and a way to see what a radio did to a frame."""

import time

import numpy as np

import ota
from ota.radio.open import open_radio
from ota.radio.profile import load_profile
from ota.tx.transmitter import Transmitter
from tests.support.plans import plan_of

PORTS = (0, 1, 2, 3, 8, 9, 10, 11)


def experiment(layers=1, **carrier):
    """Return a 6-PRB uplink at 3.84 MS/s, with layer i on antenna i."""
    return {
        "slots": 40,
        "carrier": {"prbs": 6, "sample_rate_hz": 3.84e6, "frequency_hz": 2.44e9} | carrier,
        "dmrs": {"type": "etype1", "length": 1, "additional_position": 1},
        "ue": [{"ports": list(PORTS[:layers]), "mcs": 10}],
    }


def small_plan(layers=1, **carrier):
    sections = experiment(layers, **carrier)
    return plan_of(*sections.pop("ue"), **sections)


def on_air(name, plan, role="both", **overrides):
    """Open a radio and start it on the plan's frame. Returns the radio and the frame."""
    radio = open_radio(load_profile(name, overrides), plan, role)
    frame = Transmitter(plan).frame()
    if role != "rx":
        radio.send(frame)
    return radio, frame


def run_here(tmp_path, source, name, slots=20, processes=False, **keys):
    """Run on a profile by its name, or on an open radio."""
    out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
    overrides = {f"radio.{key}": value for key, value in keys.items()}
    return ota.run(source, radio=name, slots=slots, out=out, processes=processes, overrides=overrides)


def next_block(radio):
    for _ in range(20):
        if (block := radio.receive()) is not None:
            return block
    raise AssertionError("the radio gives no samples")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_muted(log, channels):
    """Check the log of the SoapySDR test module."""
    lines = log.read_text().splitlines()
    assert lines[-1] == "close"
    assert lines.count("burst") == lines.count("end of burst")
    for channel in range(channels):
        assert [line for line in lines if line.startswith(f"gain {channel} ")][-1] == f"gain {channel} 0"


def match(frame, samples):
    """Fit received samples, [rx, sample], as a matrix times the looped frame from some position on.

    Returns the position, the matrix, and what is left over in dB.
    """
    samples = samples[:, : frame.shape[1]]
    correlation = np.fft.ifft(np.fft.fft(frame[0]) * np.fft.fft(samples[0], frame.shape[1]).conj())
    position = int(np.abs(correlation).argmax())
    sent = np.roll(frame, -position, axis=1)[:, : samples.shape[1]]
    matrix = np.linalg.lstsq(sent.T, samples.T)[0].T
    rest = np.sum(np.abs(samples - matrix @ sent) ** 2) / np.sum(np.abs(samples) ** 2)
    return position, matrix, 10 * np.log10(rest)
