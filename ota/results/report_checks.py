"""The panels of a report that need the experiment compiled again."""

from collections.abc import Iterator

from ota.results.pages import Panel
from ota.results.run import Run


def planned_panels(run: Run, has_channel: bool) -> Iterator[Panel]:
    yield from ()
