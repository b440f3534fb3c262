"""The API key, which may come from a file that is replaced while the program runs."""

import json
import re
from contextlib import suppress
from pathlib import Path

from ._errors import Invalid
from ._native import monotonic
from ._settings import variable

_REREAD_AFTER = 1.0


class ApiKey:
    def __init__(self, given: str | None) -> None:
        self._file: Path | None = None
        self._read_at = monotonic()
        if given is None and (name := variable("API_KEY_FILE")):
            given = _read(file := Path(name))
            # A pipe can be read only once.
            self._file = file if file.is_file() else None
        if given is None:
            given = variable("API_KEY")
        self._keys = [None if given is None else _checked(given)]

    def candidates(self) -> list[str | None]:
        """The key, and then the one before it, for a server that does not know the new one yet."""
        keys = self._keys
        if self._file and monotonic() - self._read_at >= _REREAD_AFTER:
            self._read_at = monotonic()
            # A file that is missing or empty is most likely being replaced just now.
            with suppress(Invalid):
                if (key := _checked(_read(self._file))) != keys[0]:
                    self._keys = keys = [key, keys[0]]
        return keys


def _read(file: Path) -> str:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise Invalid(f"cannot read LEASEHOLD_API_KEY_FILE: {error}") from None
    # Editors add a byte-order mark, and PowerShell writes UTF-16.
    return content.decode(json.detect_encoding(content), errors="replace")


def _checked(key: str) -> str:
    if not re.fullmatch(r"[!-~]+", key := key.strip()):
        raise Invalid("an API key is one word of printable ASCII")
    return key
