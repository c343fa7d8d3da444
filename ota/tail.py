"""Reading a file of JSON lines while it grows."""

from pathlib import Path
from typing import Any

from ota.files import parse_object

MAX_READ_BYTES = 1 << 20


class Tail:
    """The whole lines that a file has gained."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = 0

    def new_records(self) -> list[dict[str, Any]]:
        with self._path.open("rb") as file:
            file.seek(self._position)
            text = file.read(MAX_READ_BYTES)
        whole = text[: text.rfind(b"\n") + 1]
        self._position += len(whole)
        return [parse_object(line, str(self._path)) for line in whole.splitlines()]
