"""The live view's process: python -m ota.report.live.server FOLDER [steerable]."""

import os
import secrets
import signal
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any

import orjson

from ota.errors import InputError
from ota.files import json_line
from ota.report.live.feed import Feed
from ota.report.pages import render

POLL_S = 0.05
FAREWELL_S = 2.0
"""How long the run waits for open pages to be told of its end."""
NICENESS = 5
LOCAL_NAMES = ("127.0.0.1", "localhost")
ASSETS = (
    *("live.css", "live.js", "live_plots.js", "live_state.js"),
    *("steer.css", "steer.js", "steer_mapping.js"),
)
KINDS = {".css": "text/css", ".js": "text/javascript"}
MAX_WISH_BYTES = 4096


class Server(ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False

    def __init__(self, folder: Path, steerable: bool) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.desk = None
        if steerable:
            from ota.report.live.desk import Desk

            self.desk = Desk(folder)
        self.feed = self.desk or Feed(folder)
        self.token = secrets.token_urlsafe(24)
        self.feed_lock = threading.Lock()
        self.last_request = -float("inf")
        self.over, self.told = threading.Event(), threading.Event()
        self.waiting: set[threading.Thread] = set()
        """The threads of open pages that wait to hear of the end."""

    def say_farewell(self) -> None:
        self.over.set()
        deadline = time.monotonic() + FAREWELL_S
        for thread in list(self.waiting):
            thread.join(max(deadline - time.monotonic(), 0))
        if not self.waiting and time.monotonic() - self.last_request < FAREWELL_S:
            self.told.wait(FAREWELL_S)  # A script that asks for /state alone.

    def service_actions(self) -> None:
        with self.feed_lock:
            self.feed.poll(time.monotonic())

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A browser may leave at any moment.
            super().handle_error(request, client_address)


class Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 30

    def do_GET(self) -> None:
        path, feed = self.path.partition("?")[0], self.server.feed
        if self.headers.get("Host", "").partition(":")[0] not in LOCAL_NAMES:
            # Else a site that points its own name at 127.0.0.1 could read the results.
            self.send_error(HTTPStatus.FORBIDDEN)
        elif path == "/state":
            with self.server.feed_lock:
                self.server.last_request = time.monotonic()
                state = feed.last_snapshot() if self.server.over.is_set() else feed.snapshot()
            self._reply(json_line(state), "application/json")
            if state["phase"] in ("ended", "stopped"):
                self.server.told.set()
        elif path == "/end":
            # A hidden tab may ask for the state only once a minute, so this answer is held until the end.
            self.server.waiting.add(threading.current_thread())
            self.server.over.wait()
            with self.server.feed_lock:
                state = feed.last_snapshot()
            self.close_connection = True
            self._reply(json_line(state), "application/json")
        elif path == "/":
            self._reply(render("steer.html" if self.server.desk else "live.html").encode(), "text/html")
        elif (name := path[1:]) in ASSETS:
            self._reply(
                files("ota.report").joinpath("templates", name).read_bytes(), KINDS[Path(name).suffix]
            )
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        self.close_connection = True
        status, why = self._steer()
        self._reply(json_line({"refused": why}), "application/json", status)

    def _steer(self) -> tuple[HTTPStatus, str | None]:
        """This changes what is transmitted, so it takes the page's own origin and the run's token."""
        host, port, length = (
            self.headers["Host"],
            self.server.server_address[1],
            self.headers["Content-Length"],
        )
        if not (length and length.isdecimal() and len(length) < 9 and int(length) <= MAX_WISH_BYTES):
            return HTTPStatus.BAD_REQUEST, f"Send at most {MAX_WISH_BYTES} bytes, with their length."
        body = self.rfile.read(int(length))
        if self.path != "/steer" or self.server.desk is None:
            return HTTPStatus.NOT_FOUND, 'Only a run of one UE whose rank or tpmi is "auto" can be steered.'
        is_local = host in (f"{name}:{port}" for name in LOCAL_NAMES)
        if not is_local or self.headers["Origin"] not in (None, f"http://{host}"):
            return HTTPStatus.FORBIDDEN, "Only the run's own page can steer it."
        given = self.headers.get("Authorization", "").encode(errors="replace")
        if not secrets.compare_digest(given, f"Bearer {self.server.token}".encode()):
            return (
                HTTPStatus.FORBIDDEN,
                "To steer, open the whole address that the run printed, with its token.",
            )
        try:
            wish = orjson.loads(body)
        except orjson.JSONDecodeError:
            wish = None
        if not isinstance(wish, dict):
            return HTTPStatus.BAD_REQUEST, 'Send a JSON object, like {"rank": 2}.'
        try:
            with self.server.feed_lock:
                self.server.desk.steer(wish)
        except (InputError, OSError) as error:
            return HTTPStatus.UNPROCESSABLE_ENTITY, str(error)
        return HTTPStatus.OK, None

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the run's terminal."""

    def _reply(self, body: bytes, kind: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header(
            "Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'"
        )
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)


def serve(folder: Path, steerable: bool) -> None:
    """Print the address, then serve until standard input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    server = Server(folder, steerable)
    print(f"http://127.0.0.1:{server.server_address[1]}/" + f"#token={server.token}" * steerable, flush=True)
    if sys.platform != "win32" and not steerable:  # A presenter waits on this page.
        os.nice(NICENESS)
    threading.Thread(target=server.serve_forever, args=(POLL_S,), daemon=True).start()
    sys.stdin.read()
    server.say_farewell()


if __name__ == "__main__":
    serve(Path(sys.argv[1]), steerable=len(sys.argv) > 2)
