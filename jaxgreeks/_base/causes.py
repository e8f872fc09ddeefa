"""The messages behind fault codes. Each package declares its own, next to its checks."""

import zlib
from dataclasses import dataclass

_CAUSES: dict[int, tuple[type[Exception], str]] = {}


def cause(error: type[Exception], message: str) -> int:
    """Declare a fault, and return its code. ``message`` may use ``{index}`` and ``{name}``.

    The code comes from the message, so compiled programs agree on it in any order of imports.
    """
    code = zlib.crc32(message.encode()) >> 1 | 1
    _CAUSES[code] = (error, message)
    return code


@dataclass(frozen=True)
class Explainer:
    """Turns a fault into the exception to raise."""

    names: tuple[str, ...] | None = None

    def __call__(self, code: int, index: int) -> Exception:
        error, message = _CAUSES[code]
        named = self.names is not None and "{name}" in message
        return error(message.format(index=index, name=repr(self.names[index]) if named else index))  # type: ignore[index]
