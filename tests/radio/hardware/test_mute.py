import os
import signal
import subprocess
import sys

from tests.support.radios import assert_muted, wait_for


def test_a_pluto_on_usb_outlives_its_killed_host_until_it_is_muted(cli, iiod, experiment_file, tmp_path):
    server = iiod()
    server.like_usb = True
    radio = ["--radio", "pluto", "--set", f"radio.uri={server.uri}"]
    command = [
        sys.executable,
        "-m",
        "ota",
        "run",
        experiment_file(),
        *radio,
        "--slots=1000000",
        "--one-process",
    ]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as process:
        try:
            wait_for(lambda: server.board.transmitting)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    wait_for(lambda: all(connection.fileno() < 0 for connection in server.connections))
    assert server.board.transmitting
    assert cli("mute", *radio, "--json").json == {"muted": [server.uri]}
    assert server.board.muted


def test_each_device_is_tried_and_one_that_stays_on_is_named(cli, iiod):
    stuck, other = iiod(), iiod(chains=4)
    stuck.board.takes = {"phy0 OUTPUT voltage0 hardwaregain": "-10.000000 dB"}
    keys = ("--set", f"radio.uri={stuck.uri}", "--set", f"radio.rx_uri={other.uri}")
    outcome = cli("mute", "--radio", "pluto-pair", *keys)
    assert outcome.status == 1
    assert stuck.uri in outcome.err and "unplug it" in outcome.err and other.uri not in outcome.err
    assert other.board.muted


def test_a_usrp_is_turned_down_on_every_channel_without_being_tuned(cli, soapy, tmp_path):
    log = tmp_path / "log"
    uri = f"radio.uri=driver=otatest,addr0=a,addr1=b,no_ref=1,log={log}"
    assert cli("mute", "--radio", "usrp-8x8", "--set", uri).status == 0
    assert_muted(log, 8)
    assert "tune" not in log.read_text()
    assert "could not be muted" in cli("mute", "--radio", "usrp-8x8", "--set", f"{uri},absent=1").err


def test_it_needs_a_named_device(cli):
    for name, words in (("pluto", "never searches"), ("gnuradio", "no transmitter of its own")):
        outcome = cli("mute", "--radio", name)
        assert outcome.status == 2 and words in outcome.err
