"""The live view's process: python -m ota.report.live.server FOLDER."""

import os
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

from ota.files import json_line
from ota.report.live.feed import Feed

POLL_S = 0.05
FAREWELL_S = 0.4
"""How long a watching browser gets to fetch the run's end."""
NICENESS = 5
LOCAL_NAMES = ("127.0.0.1", "localhost")
ASSETS = {
    "/": ("live.html", "text/html"),
    "/live.css": ("live.css", "text/css"),
    "/live.js": ("live.js", "text/javascript"),
    "/live_plots.js": ("live_plots.js", "text/javascript"),
}


class Server(ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False

    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.feed = Feed(folder)
        self.feed_lock = threading.Lock()
        self.last_request = -float("inf")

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
        path = self.path.partition("?")[0]
        if self.headers.get("Host", "").partition(":")[0] not in LOCAL_NAMES:
            # Else a site that points its own name at 127.0.0.1 could read the results.
            self.send_error(HTTPStatus.FORBIDDEN)
        elif path == "/state":
            with self.server.feed_lock:
                self.server.last_request = time.monotonic()
                state = json_line(self.server.feed.snapshot())
            self._reply(state, "application/json")
        elif path in ASSETS:
            name, kind = ASSETS[path]
            self._reply(files("ota.report").joinpath("templates", name).read_bytes(), kind)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the run's terminal."""

    def _reply(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)


def serve(folder: Path) -> None:
    """Print the address, then serve until standard input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    server = Server(folder)
    print(f"http://127.0.0.1:{server.server_address[1]}/", flush=True)
    if sys.platform != "win32":
        os.nice(NICENESS)
    threading.Thread(target=server.serve_forever, args=(POLL_S,), daemon=True).start()
    sys.stdin.read()
    if time.monotonic() - server.last_request < 1:
        time.sleep(FAREWELL_S)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
