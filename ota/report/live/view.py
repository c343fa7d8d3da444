"""The live view: a process of its own that reads the run folder, so that no browser can slow the receiver."""

import subprocess
import sys
from pathlib import Path
from typing import Self

from ota.errors import RunError

STOP_TIMEOUT_S = 3


class LiveView:
    """Serves a page at `url`, on 127.0.0.1, while it is entered. The run need not have begun."""

    url: str

    def __init__(self, folder: Path, steerable: bool = False) -> None:
        """The page of a `steerable` run changes it, so its `url` ends in a token."""
        self._arguments = [str(folder), *["steerable"] * steerable]

    def __enter__(self) -> Self:
        # The server ends when its standard input closes, so it cannot outlive this process.
        self._server = subprocess.Popen(
            [sys.executable, "-P", "-m", "ota.report.live.server", *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        try:
            assert self._server.stdout
            self.url = self._server.stdout.readline().strip()
            if not self.url:
                raise RunError("The live view could not start its server on 127.0.0.1. Run without --live.")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._server.communicate(timeout=STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._server.kill()
            self._server.communicate()
