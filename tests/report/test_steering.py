"""The steerable page, on a run that this test starts and the server that it serves."""

import http.client
import json
import shutil
import signal
import subprocess
import sys
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from ota.pipeline.setup import load_plan
from ota.report.live.view import LiveView
from ota.results.run import open_run
from ota.results.writer import RunWriter
from tests.support.radios import wait_for

PATIENCE_MS = 180_000
OVERFLOWING = """[...document.querySelectorAll('html, section, header')]
    .filter(e => e.scrollHeight > e.clientHeight + 1 || e.scrollWidth > e.clientWidth + 1).length"""


def ask(url, method, path, body=None, **headers):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc)) as connection:
        connection.request(method, path, body, headers)
        reply = connection.getresponse()
        return reply.status, json.loads(reply.read())


def test_only_the_runs_own_page_steers_and_only_what_is_allowed(tmp_path):
    RunWriter(tmp_path, load_plan("8tx"), "pluto")
    with LiveView(tmp_path, steerable=True) as view:
        wait_for(lambda: "settings" in ask(view.url, "GET", "/state")[1])
        token = {"Authorization": "Bearer " + view.url.partition("#token=")[2]}
        assert token["Authorization"][7:] not in json.dumps(ask(view.url, "GET", "/state"))
        for wish, headers, status, words in [
            ({"rank": 2}, {}, 403, "token"),
            ({"rank": 2}, {"Authorization": "Bearer guess"}, 403, "token"),
            ({"rank": 2}, token | {"Origin": "http://elsewhere.invalid"}, 403, "own page"),
            ({"rank": 2}, token | {"Host": "elsewhere.invalid"}, 403, "own page"),
            ([], token, 400, "JSON object"),
            ({"rank": 9}, token, 422, "rank"),
            ({"tx_gain_db": 0}, token, 422, "cannot be steered"),
            ({"frequency_hz": 1e9}, token, 422, "cannot be steered"),
            ({"snr_db": 0}, token, 422, "Only the loopback"),
            ({"rank": 8, "tpmi": 99}, token, 422, "TS 38.211 6.3.1.5"),
            ({"codebook": "codebook1_ng1n4n1", "ptrs_ports": 2}, token, 422, "TS 38.214 6.2.3.1"),
        ]:
            found, reply = ask(view.url, "POST", "/steer", json.dumps(wish), **headers)
            assert found == status and words in reply["refused"], wish
        assert not (tmp_path / "steering.jsonl").exists()
        for wish in {"rank": 2}, {"codebook": "codebook4"}:
            assert ask(view.url, "POST", "/steer", json.dumps(wish), **token) == (200, {"refused": None})
    last = (tmp_path / "steering.jsonl").read_text().splitlines()[-1]
    assert json.loads(last) == {"rank": 2, "codebook": "codebook4"}


def test_a_run_with_fixed_grants_cannot_be_steered(tmp_path):
    with LiveView(tmp_path) as view:
        assert ask(view.url, "POST", "/steer", "{}")[0] == 404


@pytest.fixture
def running(tmp_path):
    arguments = ["run", "8tx", "--live", "--one-process", "--slots", "100000", "--set", "carrier.prbs=4"]
    command = [sys.executable, "-m", "ota", *arguments, "--out", tmp_path / "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield next(word for line in process.stderr for word in line.split() if word.startswith("http"))
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate()


def test_a_presenter_steers_the_mapping_in_chromium(running, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    chromium = shutil.which("chromium") or pytest.skip("No chromium on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page, errors = browser.new_page(viewport={"width": 1280, "height": 720}), []
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(running)
        page.click("#rank [value='8']")
        expect(page.locator("#mapping .port")).to_have_text(
            ["0 + PTRS 0", "1", "2", "3", "8", "9", "10", "11"]
        )
        assert "token" not in page.url and page.evaluate(OVERFLOWING) == 0
        assert page.locator("#mapping .weight").count() == 32 and page.locator("#dci tr").count() == 6
        page.click("#dmrs_type [value='type1']")
        expect(page.locator("#refusal")).to_contain_text("TS 38.21")
        expect(page.locator("#dmrs_type [aria-pressed='true']")).to_have_text("e1")

        page.set_viewport_size({"width": 1920, "height": 1080})
        page.click("#rank [value='7']")
        page.click("#codebook [value='codebook4']")
        page.click("#dead_tx [value='2']")
        expect(page.locator("#mapping .weight")).to_have_count(7)
        expect(page.locator("#dead_tx [aria-pressed='true']")).to_have_text("2")
        expect(page.locator("#mapping .used")).to_have_text(["0", "1", "3", "4", "5", "6", "7"])
        assert page.evaluate(OVERFLOWING) == 0 and not errors
    run = open_run(tmp_path / "run")
    wait_for(lambda: run.grant_changes()[-1].steering.dead_tx == (2,))
    assert run.grant_changes()[-1].steering.codebook == "codebook4"
