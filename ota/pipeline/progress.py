"""How a running link tells its caller how far it is."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Is told the slots received and lost so far, a few times a second while samples flow."""


def ignore_progress(received: int, lost: int) -> None:
    pass
