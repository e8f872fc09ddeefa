"""The messages behind fault codes. Each package declares its own, next to its checks."""

import zlib
from dataclasses import dataclass

_CAUSES: dict[int, tuple[type[Exception], str]] = {}


def cause(error: type[Exception], message: str) -> int:
    """Declare a fault, and return its code.

    ``message`` may use ``{index}``, or the name there of a firm, ``{name}``, or of an ``{asset}``.
    The code comes from the message, so compiled programs agree on it in any order of imports.
    """
    code = zlib.crc32(message.encode()) >> 1 | 1
    _CAUSES[code] = (error, message)
    return code


@dataclass(frozen=True)
class Explainer:
    """Turns a fault into the exception to raise, with the ``names`` of firms and of ``assets``."""

    names: tuple[str, ...] | None = None
    assets: tuple[str, ...] | None = None

    def __call__(self, code: int, index: int) -> Exception:
        error, message = _CAUSES[code]
        names = self.assets if "{asset}" in message else self.names if "{name}" in message else None
        label = index if names is None else repr(names[index])
        return error(message.format(index=index, name=label, asset=label))
