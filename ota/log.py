"""`-v`: what the nodes decide and why, on standard error. From Python, configure the logger "ota"."""

import logging
import os
import sys

_INHERITED = "OTA_LOG_LEVEL"


class _StandardError(logging.Handler):
    """Looks the stream up each time, since a progress bar swaps it while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


_handler = _StandardError()
_handler.setFormatter(logging.Formatter("%(asctime)s.%(msecs)03d %(name)s: %(message)s", "%H:%M:%S"))


def show(level: int | None) -> None:
    """Print the records of this level and above, or with None stop doing so."""
    logger = logging.getLogger("ota")
    if level is not None:
        logger.setLevel(level)
        logger.addHandler(_handler)
    elif _handler in logger.handlers:
        logger.setLevel(logging.NOTSET)
        logger.removeHandler(_handler)


def environment() -> dict[str, str]:
    """Return the variable by which a child process logs as much as this one."""
    return {_INHERITED: str(logging.getLogger("ota").getEffectiveLevel())}


def follow_parent() -> None:
    if (level := os.environ.get(_INHERITED, "")).isdigit() and int(level) < logging.WARNING:
        show(int(level))
