"""Signals turned into an orderly stop, so that no clean-up is ever cut short."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

GRACE_S = 2.0
"""How long a call may keep a stop waiting before it is interrupted."""
_CTRL_Z = getattr(signal, "SIGTSTP", None)
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def signal_name(number: int) -> str:
    names = {known.value: known.name for known in signal.Signals} | {signal.SIGINT.value: "Ctrl-C"}
    if number == _CTRL_Z:
        return "Ctrl-Z, which would have left the transmitter on"
    return names.get(number, f"signal {number}")


class Stopped(KeyboardInterrupt):
    """The run was told to stop."""

    def __init__(self, reason: str, signal_number: int = signal.SIGINT) -> None:
        super().__init__(reason)
        self.exit_status = 128 + signal_number


class Stop:
    """While entered, Ctrl-C, SIGTERM and SIGHUP only set `requested`, which loops look at between steps."""

    def __init__(self, subject: str, suspendable: bool = False) -> None:
        """Unless `suspendable`, Ctrl-Z stops too: a suspended process could not mute a transmitter."""
        self._signals = _SIGNALS if suspendable or _CTRL_Z is None else [*_SIGNALS, _CTRL_Z]
        self.requested: Stopped | None = None
        self._subject = subject
        self._previous: dict[int, Any] = {}
        self._left = threading.Event()
        self._overdue = False
        self._interruptible = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                # nohup's choice stands, but a shell also ignores SIGINT in every background job.
                if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def request(self, reason: str, signal_number: int = signal.SIGINT) -> None:
        """Ask for a stop, from any thread. The first reason stands."""
        if self.requested is None:
            self.requested = Stopped(reason, signal_number)
            if self._previous:
                # Unlike Thread.start, this takes no lock that the interrupted code might hold.
                _thread.start_new_thread(self._interrupt_when_overdue, ())

    def check(self) -> None:
        if self.requested is not None:
            self._interruptible = False
            raise self.requested

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let `Stopped` be raised inside a call that outlasts the grace, such as a compilation."""
        self._interruptible = True
        try:
            yield
        finally:
            self._interruptible = False

    def _interrupt_when_overdue(self) -> None:
        while not self._left.wait(GRACE_S):
            self._overdue = True
            if self._interruptible:
                _thread.interrupt_main()

    def _handle(self, number: int, _: FrameType | None) -> None:
        self.request(f"{self._subject} was stopped by {signal_name(number)}.", number)
        if self._overdue and self._interruptible:
            self.check()
