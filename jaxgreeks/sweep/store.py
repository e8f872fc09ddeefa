"""A sweep on disk: the table ``NAME.parquet``, and its finished cells in ``NAME.cells/``.

Every file is written whole and then renamed, and carries the format version and the settings or
their digest, so neither a kill nor a second sweep can leave a wrong number to be read back.
"""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxgreeks._base.files import replacing

FORMAT_VERSION = 1
_METADATA_KEY = b"jaxgreeks.sweep"

Row = dict[str, float]


def with_settings(table: pa.Table, settings: dict[str, Any]) -> pa.Table:
    """``table`` with the format version and the settings in its metadata."""
    return table.replace_schema_metadata({_METADATA_KEY: _header(settings)})


class Store:
    """The files of one sweep. Opening it refuses those of any other."""

    def __init__(self, table: Path, settings: dict[str, Any]) -> None:
        if table.suffix != ".parquet" or table.is_dir():
            raise ValueError(f"{table}: a sweep's output must be a file that ends in .parquet")
        self.table, self.folder = table, table.with_suffix(".cells")
        self._settings = settings
        self._digest = hashlib.sha256(_header(settings)).hexdigest()
        manifest = self.folder / "settings.json"
        if table.exists():
            try:
                metadata = pq.read_schema(table).metadata or {}
            except pa.ArrowInvalid:
                metadata = {}
            self._check(table, metadata.get(_METADATA_KEY, b""))
        if manifest.exists():
            self._check(manifest, manifest.read_bytes())
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            _write_atomically(manifest, _header(settings))

    def load(self, name: str) -> Row | None:
        """The result of a cell, if it is finished."""
        path = self.folder / f"{name}.json"
        try:
            saved = json.loads(path.read_bytes())
            digest, row = saved["settings"], saved["result"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            warnings.warn(f"{path} is damaged; computing that cell again", stacklevel=3)
            return None
        if digest != self._digest:
            raise ValueError(f"{path} comes from a sweep with different settings; {self._advice}")
        return row

    def save(self, name: str, cell: dict[str, Any], row: Row) -> None:
        """Keep the result of a cell."""
        saved = {"format": FORMAT_VERSION, "settings": self._digest, "cell": cell, "result": row}
        _write_atomically(self.folder / f"{name}.json", json.dumps(saved).encode())

    def finish(self, table: pa.Table) -> None:
        """Write the table."""
        with replacing(self.table) as draft:
            pq.write_table(table, draft)

    @property
    def _advice(self) -> str:
        return f"choose another output, or delete {self.table} and {self.folder}"

    def _check(self, path: Path, header: bytes) -> None:
        try:
            saved = json.loads(header)
            version, settings = saved["format"], dict(saved.get("settings", {}))
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} was not written by a sweep; choose another output") from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads {FORMAT_VERSION}; "
                f"{self._advice}"
            )
        changes = [
            f"{name} was {settings.get(name)} and is now {self._settings.get(name)}"
            for name in settings | self._settings
            if settings.get(name) != self._settings.get(name)
        ]
        if changes:
            raise ValueError(
                f"{path} comes from a sweep with different settings ({'; '.join(changes)}); "
                f"{self._advice}"
            )


def _header(settings: dict[str, Any]) -> bytes:
    return json.dumps({"format": FORMAT_VERSION, "settings": settings}, sort_keys=True).encode()


def _write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)
