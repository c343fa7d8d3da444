"""The real SoapySDR bindings, against a module that keeps UHD's rules."""

from contextlib import closing

import numpy as np
import pytest

from ota.errors import InputError, RunError
from ota.radio.soapy import setup as soapy_setup
from tests.support.radios import assert_muted, match, next_block, on_air, small_plan

pytestmark = pytest.mark.usefixtures("soapy")
UNIT = "driver=otatest,serial=1,steady=1"
TWO_UNITS = "driver=otatest,addr0=a,addr1=b"
FOUR_UNITS = f"{TWO_UNITS},addr2=c,addr3=d"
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
    assert {line for line in log.read_text().splitlines() if "on air" in line} == {"on air at 2440"}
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
        assert position == (match(frame, blocks[0].samples)[0] + blocks[-1].start) % 38400


@pytest.mark.parametrize("mode", ["stream", "auto"])
def test_a_starved_stream_is_never_measured(mode):
    keys = {"uri": f"{UNIT},link=10e6", "rx_channels": [0], "mode": mode, "lead_time_s": 0.01}
    radio, frame = on_air("n310", small_plan(4), **keys)
    with closing(radio):
        for _ in range(20):
            assert match(frame, next_block(radio).samples)[2] < -35
    assert faults(radio)["underflow"] >= 3
    radio, _ = on_air("n310", small_plan(4), **keys | {"uri": f"{UNIT},starved=1"})
    with pytest.raises(RunError, match=r"does not carry 3\.84 MS/s"):
        next_block(radio)


def test_the_filters_are_set_before_the_time_and_the_frequency(tmp_path):
    log = tmp_path / "log"
    on_air("b210", small_plan(), uri=f"{UNIT},log={log}")[0].close()
    steps = [line for line in log.read_text().splitlines() if line in ("bandwidth", "time", "tune")]
    assert steps == ["bandwidth"] * 4 + ["time"] + ["tune"] * 4


@pytest.mark.parametrize(
    ("fault", "cause"), [("starved=1", "underflow"), ("link=4e6", "underflow"), ("link=4e6", "overflow")]
)
def test_a_run_whose_captures_are_all_spoiled_fails(fault, cause):
    role = "rx" if cause == "overflow" else "both"
    radio, _ = on_air("b210", small_plan(2), role, uri=f"{UNIT},loss=96,{fault}", mode="capture")
    with pytest.raises(RunError, match=f"captures in a row were spoiled.*{cause}") as failure:
        next_block(radio)
    assert "mode" not in str(failure.value)


@pytest.mark.parametrize(
    ("name", "layers", "rate", "message"),
    [("b210", 2, 30.72e6, "492 MB/s.*usb3"), ("n310", 4, 15.36e6, r"246 MB/s.*1gbe.*limits\.link=10gbe")],
)
def test_bursts_beyond_the_link_are_refused_before_it_opens(tmp_path, name, layers, rate, message):
    log = tmp_path / "log"
    with pytest.raises(InputError, match=message):
        on_air(name, small_plan(layers, sample_rate_hz=rate), uri=f"{UNIT},log={log}")
    assert not log.exists()


def test_a_burst_that_only_the_transmitter_cannot_stream_is_played_from_dram():
    keys = {"uri": f"{UNIT},link=29e6", "rx_channels": [0], "lead_time_s": 0.01, "capture_frames": 2}
    radio, frame = on_air("n310", small_plan(4, sample_rate_hz=15.36e6), **keys)
    with closing(radio):
        blocks = [next_block(radio) for _ in range(2)]
    assert match(frame, blocks[1].samples[:, 153_600:])[2] < -35
    assert faults(radio) == {}


@pytest.mark.parametrize(("name", "uri"), [("x310", UNIT), ("x310-8x8", FOUR_UNITS)])
def test_an_x310_gets_its_reference_as_it_opens_and_never_again(tmp_path, name, uri):
    log = tmp_path / "log"
    radio, _ = on_air(name, small_plan(), uri=f"{uri},loss=21,log={log}", clock_source="external")
    radio.close()
    assert radio.status().settings["clock_source"] == "external"
    assert "DACs reset" not in log.read_text()


def test_a_unit_without_a_pps_is_found_from_the_signal():
    with pytest.raises(RunError, match=r"unit 1 is 260\.4 µs from unit 0(.|\n)*PPS"):
        on_air("usrp-8x8", small_plan(8), uri=f"{TWO_UNITS},no_last_pps=1000")
    for wiring, checked in (("dft", True), ("cables", False)):
        radio, _ = on_air("usrp-8x8", small_plan(8), uri=f"{TWO_UNITS},wiring={wiring}")
        radio.close()
        assert ("not checked" not in " ".join(radio.status().warnings)) == checked


def test_a_low_lock_sensor_is_only_a_warning_on_a_ubx(monkeypatch):
    monkeypatch.setattr(soapy_setup, "_LOCK_WAIT_S", 0.1)
    radio, _ = on_air("x310", small_plan(), uri=f"{UNIT},loss=21,lo_low=1")
    radio.close()
    assert "lo_locked" in radio.status().warnings[0]
    with pytest.raises(RunError, match="does not lock"):
        on_air("n310", small_plan(), uri=f"{UNIT},lo_low=1")


def test_a_late_start_of_two_channels_costs_one_capture():
    radio, frame = on_air("b210", small_plan(2), uri=f"{UNIT},loss=96,faults=late_rx@0", mode="capture")
    with closing(radio):
        assert radio.receive() is None
        assert match(frame, radio.receive().samples)[2] < -35
    assert faults(radio) == {"late": 1}


def test_an_lo_offset_that_would_alias_is_refused():
    plan = small_plan(prbs=51, sample_rate_hz=30.72e6)
    keys = {"uri": UNIT, "tx_channels": [0], "rx_channels": [0], "master_clock_hz": 30.72e6}
    with pytest.raises(InputError, match=r"lo_offset_hz.*at most 6\.18 MHz"):
        on_air("b210", plan, lo_offset_hz=16e6, **keys)


def test_an_x410_answers_to_the_older_names_of_its_sockets_and_cannot_tune_on_time():
    radio, _ = on_air("x410", small_plan(), uri=UNIT, tx_antenna="TX/RX", rx_antenna="RX2")
    radio.close()
    assert radio.status().settings["rx_antenna"] == "RX1"
    with pytest.raises(InputError, match="timed_tuning"):
        on_air("x410", small_plan(), uri=UNIT, timed_tuning=True)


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
