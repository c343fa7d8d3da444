"""Closing the open radios when a user's script ends without doing so."""

import atexit
import signal
import threading
from collections.abc import Callable
from types import FrameType

_Handler = signal.Handlers | Callable[[int, FrameType | None], None]
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGTSTP") if hasattr(signal, name)]
_pending: set[Callable[[], None]] = set()


def call_at_exit(close: Callable[[], None]) -> None:
    """Have `close` called as the process ends, also by a signal that would end it with no clean-up.

    A signal that the program handles or ignores is left to it. Ctrl-Z acts as Ctrl-C, because a
    suspended process could not mute a transmitter.
    """
    atexit.register(close)
    _pending.add(close)
    _replace_handlers(signal.SIG_DFL, _unwind)


def cancel_at_exit(close: Callable[[], None]) -> None:
    atexit.unregister(close)
    _pending.discard(close)
    if not _pending:
        _replace_handlers(_unwind, signal.SIG_DFL)


def _replace_handlers(old: _Handler, new: _Handler) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) is old:
                signal.signal(number, new)


def _unwind(number: int, _: FrameType | None) -> None:
    if signal.Signals(number).name == "SIGTSTP":
        raise KeyboardInterrupt("Stopped by Ctrl-Z, which would have left the transmitter on.")
    raise SystemExit(128 + number)
