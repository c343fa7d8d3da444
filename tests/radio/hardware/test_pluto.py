"""The real pyadi-iio and libiio, against an emulated board."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from ota.errors import RunError
from ota.radio.open import open_radio
from ota.radio.pluto import ad936x
from ota.radio.profile import load_profile
from ota.tx.transmitter import Transmitter
from tests.support.radios import experiment, match, next_block, on_air, small_plan, wait_for


def test_a_frame_comes_back_at_the_level_that_the_gains_predict(iiod):
    server = iiod()
    radio, frame = on_air("pluto", small_plan(), uri=server.uri)
    with closing(radio):
        blocks = [next_block(radio) for _ in range(3)]
    sent_dbfs = 10 * np.log10(np.mean(np.abs(server.board.pushed) ** 2))
    assert sent_dbfs == pytest.approx(-15, abs=0.05)
    for block in blocks:
        assert block.new_capture
        assert block.samples.dtype == np.complex64
        assert block.samples.flags.c_contiguous
        assert match(frame, block.samples)[2] < -38
        assert 10 * np.log10(np.mean(np.abs(block.samples) ** 2)) == pytest.approx(
            -15 - 6 - 30 - 10 + 40, abs=0.1
        )
    assert [block.start for block in blocks] == [n * blocks[0].samples.shape[1] for n in range(3)]
    status = radio.status()
    assert status.warnings == []
    assert status.counters == {"overflow": 0, "clipped": 0}
    assert status.settings["captures"] == 3
    assert status.settings["rx_gain_mode"] == "manual"
    assert status.settings["tx_frequency_hz"] == 2_439_999_998
    assert server.board.kernel_buffers == 4
    assert server.board.pushed.shape == frame.shape
    assert server.board.muted


def test_the_tracking_loops_are_set_and_recorded(iiod):
    server = iiod()
    radio, _ = on_air("pluto", small_plan(), uri=server.uri)
    radio.close()
    for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
        assert server.board.values[f"phy0 INPUT voltage0 {loop}_tracking_en"] == "1"
        assert radio.status().settings[f"rx_{loop}_tracking"] == 1


def test_the_power_does_not_step_with_the_sample_rate(iiod):
    levels = []
    for rate in (15.36e6, 23.04e6):
        radio, _ = on_air("pluto", small_plan(sample_rate_hz=rate), uri=iiod().uri, capture_frames=1)
        with closing(radio):
            next_block(radio)
        levels.append(radio.status().settings["rx0_level_dbfs"])
    assert levels[0] == pytest.approx(levels[1], abs=0.2)


def test_the_dc_spur_is_there_unless_removed(iiod):
    radio, _ = on_air("pluto", small_plan(), uri=iiod(leakage_dbc=-99).uri, remove_dc=False)
    with closing(radio):
        assert next_block(radio).samples.mean() == pytest.approx(0.02 - 0.01j, abs=1e-3)


def test_nothing_is_sent_until_a_frame_is_given(iiod):
    server = iiod()
    with closing(open_radio(load_profile("pluto", {"uri": server.uri}), small_plan())) as radio:
        assert radio.receive() is None
        assert server.board.gain_db("OUTPUT", 0) == -89.75
        assert server.board.writes[0] == ("phy0 OUTPUT voltage0 hardwaregain", "-89.75")


def test_a_new_frame_is_not_answered_with_stale_buffers(iiod):
    radio, frame = on_air("pluto", small_plan(), uri=iiod().uri, mode="stream")
    with closing(radio):
        next_block(radio)
        radio.send(frame.conj())
        assert match(frame.conj(), next_block(radio).samples)[2] < -38


@pytest.mark.parametrize(("name", "chains"), [("pluto-2r2t", 2), ("fmcomms5", 4)])
def test_each_antenna_uses_the_channel_listed_for_it(iiod, name, chains):
    cable = np.diag(1 - 0.15 * np.arange(chains))
    server = iiod(chains=chains, cable=cable)
    order = list(range(chains))[::-1]
    for tx_channels, rx_channels in ((order, sorted(order)), (sorted(order), order)):
        radio, frame = on_air(
            name, small_plan(chains), uri=server.uri, tx_channels=tx_channels, rx_channels=rx_channels
        )
        with closing(radio):
            _, matrix, rest = match(frame[::-1], next_block(radio).samples)
        assert rest < -35
        np.testing.assert_allclose(
            abs(matrix) / abs(matrix).max(), cable[rx_channels][:, rx_channels], atol=0.01
        )
        assert server.board.muted


def test_an_open_radio_goes_on_with_fewer_channels_in_the_same_tuning(iiod):
    server = iiod(chains=2)
    radio, _ = on_air("pluto-2r2t", small_plan(2), uri=server.uri)
    with closing(radio):
        phases, frame = server.board.lo_phases.copy(), Transmitter(small_plan()).frame()
        radio.restart(
            radio.profile.model_copy(update={"tx_channels": (1,), "rx_channels": (1,)}), small_plan()
        )
        assert server.board.silent
        radio.send(frame)
        assert match(frame, next_block(radio).samples)[2] < -38
        assert server.board.lo_phases == phases


def test_two_channels_on_a_plain_pluto_name_the_way_out(iiod):
    server = iiod()
    with pytest.raises(RunError, match=r"has 1 channel(.|\n)*2R2T"):
        on_air("pluto-2r2t", small_plan(2), uri=server.uri)
    assert server.board.muted


def test_a_pair_transmits_on_one_and_keeps_the_other_silent(iiod):
    sender = iiod()
    listener = iiod(source=sender.board)
    radio, frame = on_air("pluto-pair", small_plan(), uri=sender.uri, rx_uri=listener.uri)
    with closing(radio):
        assert match(frame, next_block(radio).samples)[2] < -38
        assert sender.board.transmitting
        assert listener.board.muted
    assert sender.board.muted


def test_a_stream_has_no_gap_but_at_a_marked_overflow(iiod):
    server = iiod()
    server.board.overflow_at = {5}
    plan = small_plan(scs_khz=15, sample_rate_hz=1.92e6)
    radio, frame = on_air("pluto", plan, uri=server.uri, mode="stream")
    with closing(radio):
        blocks = [next_block(radio) for _ in range(5)]
    assert sum(block.new_capture for block in blocks[1:]) == 1
    shifts = [(match(frame, block.samples)[0] - block.start) % frame.shape[1] for block in blocks]
    assert list(np.diff(shifts) != 0) == [block.new_capture for block in blocks[1:]]
    assert radio.status().counters["overflow"] == 1


def test_a_stream_that_always_overflows_fails(iiod):
    server = iiod()
    server.board.overflow_at = range(100)
    radio, _ = on_air("pluto", small_plan(), uri=server.uri, mode="stream")
    with pytest.raises(RunError, match="overflowed each time"):
        next_block(radio)
    assert server.board.muted


def test_only_an_overflow_inside_a_capture_is_counted(iiod):
    server = iiod(ppm=25)
    server.board.torn_at = {3}
    radio, _ = on_air("pluto", small_plan(), uri=server.uri)
    with closing(radio):
        for _ in range(4):
            next_block(radio)
    assert radio.status().counters["overflow"] == 1
    assert "overflow" in radio.status().warnings[0]


@pytest.mark.parametrize(
    ("key", "taken", "message"),
    [
        ("INPUT voltage0 sampling_frequency", "4000000", "sample_rate_hz was set to 3,840,000.*4,000,000"),
        ("OUTPUT altvoltage0 frequency", "2440001000", "rx_frequency_hz"),
        ("OUTPUT altvoltage1 frequency", "2400000000", "tx_frequency_hz"),
        ("INPUT voltage0 gain_control_mode", "slow_attack", "must be manual"),
    ],
)
def test_a_setting_that_the_device_did_not_take_stops_the_run(iiod, key, taken, message):
    server = iiod()
    server.board.takes = {f"phy0 {key}": taken}
    with pytest.raises(RunError, match=message):
        on_air("pluto", small_plan(), uri=server.uri)
    assert server.board.pushed is None
    assert server.board.muted


def test_values_beyond_the_device_are_named(iiod):
    server = iiod()
    with pytest.raises(RunError, match="tuning to 5000 MHz"):
        on_air("pluto", small_plan(frequency_hz=5e9), uri=server.uri, **{"limits.max_frequency_hz": 6e9})
    with pytest.raises(RunError, match=r"rx_gain_db = 72 was refused.*\[-3 1 71\]"):
        on_air("pluto", small_plan(), uri=server.uri, rx_gain_db=72, **{"limits.max_rx_gain_db": 73})
    assert server.board.muted


def test_what_another_program_left_behind_is_undone_or_labelled(iiod):
    server = iiod()
    server.board.values["adc0 INPUT voltage0 sampling_frequency"] = "480000"
    server.board.values["phy0 DEBUG loopback"] = "1"
    radio, _ = on_air("pluto", small_plan(), uri=server.uri)
    radio.close()
    assert server.board.number("adc0 INPUT voltage0 sampling_frequency") == pytest.approx(3.84e6, abs=2)
    assert radio.status().labels == ["internal loopback of the AD936x"]


def test_missing_optional_attributes_give_warnings(iiod):
    missing = ("xo_correction", "powerdown", "direct_reg_access", "rf_bandwidth", "loopback", " scale")
    radio, frame = on_air("pluto", small_plan(), uri=iiod(without=missing).uri)
    with closing(radio):
        assert match(frame, next_block(radio).samples)[2] < -38
    warnings = " ".join(radio.status().warnings)
    assert all(word in warnings for word in ("xo_correction", "powerdown", "overflow flag", "rf_bandwidth"))
    assert "overflow" not in radio.status().counters


@pytest.mark.parametrize(("loss_db", "word"), [(-14, "clipping"), (37, "weak")])
def test_the_suggested_gain_mends_the_level(iiod, loss_db, word):
    server = iiod(loss_db=loss_db)

    def warnings(**overrides):
        radio, _ = on_air("pluto", small_plan(), uri=server.uri, **overrides)
        with closing(radio):
            next_block(radio)
        return radio.status().warnings

    (warning,) = warnings()
    assert word in warning
    assert warnings(rx_gain_db=float(warning.partition("rx_gain_db=")[2].rstrip("."))) == []


def test_a_dropped_connection_is_an_error_and_the_radio_is_muted_over_a_new_one(iiod):
    server = iiod()
    server.drop_at_read = 2
    radio, _ = on_air("pluto", small_plan(), uri=server.uri)
    next_block(radio)
    with pytest.raises(RunError, match="connection was lost while receiving") as failure:
        radio.receive()
    assert "unplug" not in str(failure.value)
    assert server.board.muted


def test_a_radio_that_cannot_be_muted_is_reported(iiod):
    server = iiod()
    server.stay_away = True
    radio, _ = on_air("pluto", small_plan(), role="tx", uri=server.uri)
    server.drop()
    time.sleep(1)
    with pytest.raises(RunError, match=r"lost while transmitting(.|\n)*unplug it"):
        radio.status()
    radio.close()


def test_an_interruption_while_closing_still_mutes(iiod, monkeypatch):
    server = iiod()
    radio, _ = on_air("pluto", small_plan(), uri=server.uri)

    def interrupt(context):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(ad936x, "silence", interrupt)
    with pytest.raises(KeyboardInterrupt):
        radio.close()
    assert server.board.muted


@pytest.mark.parametrize(
    ("ending", "status"),
    [("", 0), ("signal.raise_signal(signal.SIGTERM)", 143), ("signal.raise_signal(signal.SIGTSTP)", -2)],
)
def test_a_script_that_never_closes_its_radio_is_muted_as_it_ends(iiod, ending, status):
    server = iiod()
    script = f"""
import signal
import numpy as np
from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.radio.open import open_radio
from ota.radio.profile import load_profile
plan = compile_plan(load_experiment({experiment()!r}))
open_radio(load_profile("pluto", dict(uri={server.uri!r})), plan).send(np.ones((1, 38400), np.complex64))
{ending}
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == status
    assert server.board.pushed is not None
    assert server.board.muted


def test_sigterm_is_caught_only_while_a_radio_is_open(iiod):
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        first, second = (on_air("pluto", small_plan(), uri=iiod().uri)[0] for _ in range(2))
        first.close()
        assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
        second.close()
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


def test_the_analog_filters_open_no_wider_than_the_chip_offers(iiod):
    profile = load_profile("fmcomms5", {"uri": iiod(chains=4).uri})
    with closing(open_radio(profile, small_plan(sample_rate_hz=61.44e6), "tx")) as radio:
        assert radio.status().settings["tx_bandwidth_hz"] == 40e6


@pytest.mark.parametrize(("name", "chains"), [("pluto", 1), ("fmcomms5", 4)])
def test_closing_lets_go_of_the_device(iiod, name, chains):
    server = iiod(chains=chains)
    radio, _ = on_air(name, small_plan(), uri=server.uri)
    next_block(radio)
    radio.close()
    wait_for(lambda: all(connection.fileno() < 0 for connection in server.connections), 10)


def test_a_refused_connection_says_so(iiod):
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="cannot connect: Connection refused"):
            on_air("pluto", small_plan(), uri=f"ip:127.0.0.1:{unlistening.getsockname()[1]}")
