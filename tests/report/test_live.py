import http.client
import json
import shutil
import socket
from urllib.parse import urlsplit

import psutil
import pytest

from ota.report.live.feed import SILENT_S, Feed
from ota.report.live.view import LiveView
from tests.support.synthetic import add_slots, block, make_plan, start_run, two_layers

MARKUP = "<img src=x onerror=alert(1)>"
PATIENCE_MS = 60_000
BRIGHT_PIXELS = """id => {
  const canvas = document.getElementById(id);
  const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, n) => n % 4 == 0 && data[n + 3] > 200 && Math.max(red, data[n + 2]) > 210).length;
}"""


def get(url, path, host=None):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)
    connection.request("GET", path, headers={"Host": host} if host else {})
    with connection.getresponse() as response:
        answer = response.status, response.read()
    connection.close()
    return answer


def test_the_feed_follows_a_run_through_its_phases(tmp_path):
    feed, plan = Feed(tmp_path), two_layers()

    def at(now):
        feed.poll(now)
        return feed.snapshot()

    assert at(0)["phase"] == "waiting"
    writer = start_run(tmp_path, plan)
    assert at(1)["phase"] == "searching"
    add_slots(writer, plan, range(30))
    writer.checkpoint(slots_lost=2)
    state = at(2)
    assert (state["phase"], state["slots_received"], state["slots_lost"]) == ("locked", 30, 2)
    add_slots(writer, plan, range(30, 60), evm_percent=9.0, blocks=(block(crc_ok=False),))
    state = at(3)
    assert state["history"] == [(-1, 5, 0), (0, 9, 1)]
    assert (state["evm_percent"], state["block_errors"], state["pictures"]["index"]) == (9, 30, 40)
    assert at(3 + SILENT_S)["phase"] == "searching"
    writer.close(slots_lost=2, error="The cable was pulled.")
    state = at(10)
    assert (state["phase"], state["notices"][0]["text"]) == ("stopped", "The cable was pulled.")


def test_the_server_is_local_outlasts_a_stalled_browser_and_ends_with_the_run(tmp_path):
    before = set(psutil.Process().children())
    with LiveView(tmp_path) as view:
        (server,) = set(psutil.Process().children()) - before
        listening = [c.laddr.ip for c in server.net_connections() if c.status == psutil.CONN_LISTEN]
        assert listening == ["127.0.0.1"]
        with socket.create_connection(("127.0.0.1", urlsplit(view.url).port)) as stalled:
            stalled.sendall(b"GET /live_plots.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000)
            assert json.loads(get(view.url, "/state")[1]) == {"phase": "waiting"}
        assert get(view.url, "/run.json")[0] == 404
        assert get(view.url, "/state", host="elsewhere.invalid")[0] == 403
    assert not server.is_running()


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or pytest.skip("No chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.set_default_timeout(PATIENCE_MS)
        yield page
        browser.close()


def test_chromium_draws_every_panel_from_this_host_alone(tmp_path, page):
    plan = make_plan(name=MARKUP, dmrs={"type": "etype1"}, ue=[{"ports": [0, 1, 2, 3, 8, 9, 10, 11]}])
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    # The pauses that the page asks for are checked, and not the clock, which a loaded machine would bend.
    page.add_init_script(
        "window.pauses = []; const wait = setTimeout;"
        "window.setTimeout = (call, ms) => {"
        "  if (call.name == 'refresh') pauses.push(ms); return wait(call, ms); };"
    )
    with LiveView(tmp_path) as view:
        page.goto(view.url)
        writer = start_run(tmp_path, plan)
        add_slots(writer, plan, range(21))
        page.wait_for_selector("#slots:text-is('21')")
        add_slots(writer, plan, range(21, 41), blocks=(block(crc_ok=False),))
        page.wait_for_selector("#slots:text-is('41')")
        writer.close(slots_lost=0)
        page.wait_for_selector("#phase.ended")
    assert page.inner_text("#title") == MARKUP and page.locator("img").count() == 0
    texts = [page.inner_text(f"#{id}") for id in ("phase", "labels", "cfo", "evm", "bler")]
    assert texts == ["Run ended", "simulated", "1,000 Hz", "5.0%", "0.49"]
    assert page.locator("#ports .port").all_inner_texts() == ["0", "1", "2", "3", "8", "9", "10", "11"]
    for canvas in ("constellations", "spectrum", "channel", "leakage", "evm-history", "bler-history"):
        assert page.evaluate(BRIGHT_PIXELS, canvas) > 3, canvas
    assert page.evaluate("document.documentElement.scrollHeight") <= 720
    assert max(page.evaluate("pauses")) <= 100
    assert errors == []
    assert all(url.startswith(view.url) for url in requests)


def test_a_tab_whose_timers_stand_still_learns_that_the_run_ended(tmp_path, page):
    page.add_init_script(
        "const wait = setTimeout; setTimeout = (call, ms) => call.name == 'refresh' || wait(call, ms);"
    )
    with LiveView(tmp_path) as view:
        writer = start_run(tmp_path, two_layers())
        with page.expect_request("**/end"):
            page.goto(view.url)
        page.evaluate("fetch('state').then(reply => reply.status)")
        add_slots(writer, two_layers(), range(5))
        writer.close(slots_lost=0)
    page.wait_for_selector("#phase.ended")
    assert page.inner_text("#slots") == "5"
