"""The real SoapySDR bindings, against a module that keeps UHD's rules."""

from contextlib import closing

import numpy as np
import pytest

from ota.errors import RunError
from ota.radio.soapy import setup as soapy_setup
from tests.support.radios import assert_muted, match, next_block, on_air, small_plan

pytestmark = pytest.mark.usefixtures("soapy")
UNIT = "driver=otatest,serial=1"
TWO_UNITS = "driver=otatest,addr0=a,addr1=b"
FAULTS = ("overflow", "underflow", "late", "corrupt", "stream_error", "timeout")


def faults(radio):
    return {kind: count for kind, count in radio.status().counters.items() if kind in FAULTS and count}


@pytest.mark.parametrize(
    ("name", "layers", "master_clock", "loss_db"),
    [
        ("b210", 2, 30.72e6, 96),
        ("x310", 2, 184.32e6, 21),
        ("n310", 4, 122.88e6, 66),
        ("x410", 4, 245.76e6, 51),
    ],
)
@pytest.mark.parametrize("mode", ["stream", "capture"])
def test_each_model_carries_a_frame_on_all_channels(tmp_path, name, layers, master_clock, loss_db, mode):
    log = tmp_path / "log"
    radio, frame = on_air(name, small_plan(layers), uri=f"{UNIT},log={log},loss={loss_db}", mode=mode)
    with closing(radio):
        blocks = [next_block(radio) for _ in range(3)]
    assert [block.new_capture for block in blocks] == [True, mode == "capture", mode == "capture"]
    dft = np.fft.ifft(np.eye(layers), norm="ortho")
    for block in blocks:
        position, matrix, rest = match(frame, block.samples)
        assert position == 3840 - 256
        assert rest < -35
        np.testing.assert_allclose(matrix / radio.status().settings["tx_scale"], dft / 2, atol=0.01)
    assert radio.status().settings["master_clock_hz"] == master_clock
    assert radio.status().warnings == []
    assert faults(radio) == {}
    assert ("timed tune" in log.read_text()) == (name == "x310")
    assert_muted(log, layers)


@pytest.mark.parametrize("mode", ["stream", "capture"])
@pytest.mark.parametrize(
    ("injected", "counted"),
    [
        ("overflow@2", "overflow"),
        ("corrupt_rx@2", "corrupt"),
        ("broken_chain@2", "stream_error"),
        ("timeout@2", "timeout"),
        ("late_rx@0", "late"),
        ("late_tx@0", "late"),
        ("underflow@1", "underflow"),
        ("corrupt_tx@1", "corrupt"),
    ],
)
def test_each_fault_is_counted_by_kind_and_the_link_recovers(injected, counted, mode):
    uri = f"{UNIT},loss=96,faults={injected}"
    radio, frame = on_air("b210", small_plan(), uri=uri, mode=mode, rx_channels=[0], lead_time_s=0.01)
    with closing(radio):
        blocks = [next_block(radio) for _ in range(12 if mode == "stream" else 4)]
    assert faults(radio) == {counted: 1}
    on_transmit = injected.startswith(("late_tx", "underflow", "corrupt_tx"))
    assert radio.status().counters.get("spoiled_captures", 0) == (on_transmit and mode == "capture")
    assert ("damaged" in " ".join(radio.status().warnings)) == (on_transmit and mode == "stream")
    position, _, rest = match(frame, blocks[-1].samples)
    assert rest < -35
    if mode == "stream":
        assert not any(block.new_capture for block in blocks[1:])
        assert position == ((0 if injected == "late_rx@0" else 3840 - 256) + blocks[-1].start) % 38400


def test_a_host_that_never_keeps_up_gets_short_bursts_and_a_warning():
    radio, _ = on_air("b210", small_plan(), uri=f"{UNIT},loss=96,starved=1", mode="capture")
    with closing(radio):
        blocks = [next_block(radio) for _ in range(2)]
    assert [block.samples.shape[1] // 38400 for block in blocks] == [1, 1]
    assert radio.status().counters["spoiled_captures"] == 3
    assert "count in the results" in radio.status().warnings[0]


@pytest.mark.parametrize(("layers", "rx_channels"), [(1, [0, 1]), (2, [1])])
def test_a_b210_streams_an_idle_channel_to_make_up_the_number(tmp_path, layers, rx_channels):
    log = tmp_path / "log"
    keys = {"uri": f"{UNIT},loss=96,log={log}", "rx_channels": rx_channels}
    radio, frame = on_air("b210", small_plan(layers), **keys)
    with closing(radio):
        _, matrix, rest = match(frame, next_block(radio).samples)
    dft = np.fft.ifft(np.eye(2), norm="ortho")[rx_channels, :layers]
    assert rest < -35
    np.testing.assert_allclose(matrix / radio.status().settings["tx_scale"], dft / 2, atol=0.01)
    assert ("gain 1 50" in log.read_text()) == (layers == 2)
    with pytest.raises(RunError, match="two channels one way"):
        on_air("b210", small_plan(layers), **keys, **{"limits.equal_channels": False})


@pytest.mark.parametrize("mode", ["stream", "capture"])
def test_an_overflow_is_a_gap_of_exactly_its_length(mode):
    radio, frame = on_air("b210", small_plan(2), uri=f"{UNIT},loss=96,faults=overflow@1", mode=mode)
    with closing(radio):
        before, after = next_block(radio), next_block(radio)
    assert after.start - before.samples.shape[1] == 50_000
    assert not after.new_capture
    assert match(frame, after.samples)[0] == (3840 - 256 + after.start) % 38400


def test_a_host_that_falls_behind_goes_on_in_bursts():
    radio, frame = on_air("b210", small_plan(), uri=f"{UNIT},loss=96,faults=overflow@1+overflow@2+overflow@3")
    with closing(radio):
        blocks = [next_block(radio) for _ in range(8)]
    assert not blocks[1].new_capture
    assert blocks[-1].new_capture
    assert match(frame, blocks[-1].samples)[2] < -35
    assert "bursts" in radio.status().warnings[0]


@pytest.mark.parametrize("mode", ["stream", "capture"])
def test_any_device_works_from_a_profile_even_with_no_clock(tmp_path, mode):
    profile = tmp_path / "plain.toml"
    profile.write_text('driver = "soapy"\nargs = "driver=otatest"\ntx_gain_db = 30\nrx_gain_db = 30\n')
    radio, frame = on_air(profile, small_plan(), uri="serial=1,faults=overflow@3", mode=mode)
    with closing(radio):
        blocks = [next_block(radio) for _ in range(6)]
    assert match(frame, blocks[-1].samples)[2] < -35
    assert faults(radio) == {"overflow": 1}
    assert [block.start for block in blocks] == [
        0,
        *np.cumsum([block.samples.shape[1] for block in blocks[:-1]]),
    ]
    assert sum(block.new_capture for block in blocks) == (2 if mode == "stream" else 6)


def test_a_transmitter_alone_streams_until_closed(tmp_path):
    log = tmp_path / "log"
    radio, _ = on_air("b210", small_plan(), role="tx", uri=f"{UNIT},log={log}", lo_offset_hz=2e6)
    assert radio.receive() is None
    assert "gain 0 50" in log.read_text()
    assert "tune offset" in log.read_text()
    radio.close()
    assert_muted(log, 1)


@pytest.mark.parametrize(
    ("name", "uri", "overrides", "message"),
    [
        ("usrp-8x8", f"{TWO_UNITS},no_ref=1", {}, "does not lock to the external 10 MHz"),
        ("usrp-8x8", f"{TWO_UNITS},no_pps=1", {}, "external PPS"),
        ("usrp-8x8", UNIT, {}, "names channel 4, and the device has 4"),
        ("n310", f"{UNIT},stuck_rate=1", {}, "sample_rate_hz was set to 3,840,000"),
        ("n310", f"{UNIT},rate_slips=1", {}, "sample_rate_hz was set to 3,840,000"),
        ("n310", f"{UNIT},master_clock_rate=125e6", {}, "reads back as 3,787,879"),
        ("n310", f"{UNIT},fast_stamps=1", {}, "timestamps do not advance"),
        ("b210", UNIT, {"rx_antenna": "RX1"}, 'reads back as "RX2"'),
        ("b210", f"{UNIT},faults=silence@1", {"lead_time_s": 0.001}, "delivers no samples"),
    ],
)
def test_failures_are_named_and_leave_the_device_muted(tmp_path, monkeypatch, name, uri, overrides, message):
    monkeypatch.setattr(soapy_setup, "_LOCK_WAIT_S", 0.1)
    log = tmp_path / "log"
    with pytest.raises(RunError, match=message):
        radio, _ = on_air(name, small_plan(), uri=f"{uri},log={log}", **overrides)
        for _ in range(20):
            radio.receive()
    assert_muted(log, 1)


def test_a_frequency_that_the_device_did_not_take_stops_the_run():
    with pytest.raises(
        RunError, match="frequency_hz was set to 5,000,000,000 and reads back as 4,000,000,000"
    ):
        on_air("b210", small_plan(frequency_hz=5e9), uri=UNIT)


def test_an_absent_or_unplugged_device_is_a_clear_error():
    with pytest.raises(RunError, match=r"failed while opening \(No devices found\)"):
        on_air("b210", small_plan(), uri=f"{UNIT},absent=1")
    radio, _ = on_air("b210", small_plan(), uri=f"{UNIT},faults=unplug@1")
    with pytest.raises(RunError, match=r"usb transfer failed(.|\n)*cable"):
        for _ in range(5):
            radio.receive()
