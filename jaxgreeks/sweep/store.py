"""A sweep on disk: the table ``NAME.parquet``, and its finished cells in ``NAME.cells/``.

Every file is written whole and then renamed, and carries the format version and the settings or
their digest, so neither a kill nor a second sweep can leave a wrong number to be read back. The
release is recorded, but is no setting: any later one opens and resumes a sweep.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jaxgreeks._base.files import replacing
from jaxgreeks._base.messages import notice

FORMAT_VERSION = 1
_METADATA_KEY = b"jaxgreeks.sweep"
_FIRST_RELEASE = "0.1.0"  # its files name no release for each cell


class CellResult(NamedTuple):
    """The measures of one cell, and the release that computed them."""

    row: dict[str, float]
    release: str


def with_header(table: pa.Table, settings: dict[str, Any], releases: list[str]) -> pa.Table:
    """``table`` with the format version, the settings and each row's release in its metadata."""
    return table.replace_schema_metadata({_METADATA_KEY: _header(settings, releases=releases)})


class Store:
    """The files of one sweep. Opening it refuses those of any other."""

    def __init__(self, table: Path, settings: dict[str, Any]) -> None:
        if table.suffix != ".parquet" or table.is_dir():
            raise ValueError(f"{table}: a sweep's output must be a file that ends in .parquet")
        self.table, self.folder = table, table.with_suffix(".cells")
        self._settings, self._manifest = settings, self.folder / "settings.json"
        self._finished: pa.Table | None = None
        if table.exists():
            try:
                saved = pq.read_table(table)
            except pa.ArrowInvalid:
                saved = pa.table({})
            header = self._check(table, (saved.schema.metadata or {}).get(_METADATA_KEY, b""))
            releases = header.get("releases", [_FIRST_RELEASE] * len(saved))
            self._finished = with_header(saved, header["settings"], releases)
        if self._manifest.exists():
            self._check(self._manifest, self._manifest.read_bytes())

    def only_table(self) -> pa.Table | None:
        """The finished table, if its folder of cells has been deleted."""
        return None if self.folder.exists() else self._finished

    def begin(self) -> None:
        """Make the folder of cells, and claim it for these settings."""
        if not self._manifest.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            _write_atomically(self._manifest, _header(self._settings))

    def load(self, name: str) -> CellResult | None:
        """The result of a cell, if it is finished."""
        path = self.folder / f"{name}.json"
        try:
            saved = json.loads(path.read_bytes())
            digest = saved["settings"]
            result = CellResult(saved["result"], saved.get("release", _FIRST_RELEASE))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            notice(f"{path} is damaged; computing that cell again")
            return None
        if digest != self._digest(result.release):
            raise ValueError(f"{path} comes from a sweep with different settings; {self._advice}")
        return result

    def save(self, name: str, cell: dict[str, Any], result: CellResult) -> None:
        """Keep the result of a cell."""
        saved = {"format": FORMAT_VERSION, "settings": self._digest(result.release)}
        saved |= {"release": result.release, "cell": cell, "result": result.row}
        _write_atomically(self.folder / f"{name}.json", json.dumps(saved).encode())

    def finish(self, table: pa.Table) -> None:
        """Write the table, unless the file holds it already."""
        if self._finished is None or not self._finished.equals(table):
            with replacing(self.table) as draft:
                pq.write_table(table, draft)

    def _digest(self, release: str) -> str:
        return hashlib.sha256(_header(self._settings | {"release": release})).hexdigest()

    @property
    def _advice(self) -> str:
        return f"choose another output, or delete {self.table} and {self.folder}"

    def _check(self, path: Path, header: bytes) -> dict[str, Any]:
        try:
            saved = json.loads(header)
            version, settings = saved["format"], dict(saved.get("settings", {}))
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} was not written by a sweep; choose another output") from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads {FORMAT_VERSION}; "
                "upgrade jaxgreeks, or choose another output"
            )
        changes = [
            f"{name} was {settings.get(name)} and is now {self._settings.get(name)}"
            for name in settings | self._settings
            if name != "release" and settings.get(name) != self._settings.get(name)
        ]
        if changes:
            raise ValueError(
                f"{path} comes from a sweep with different settings ({'; '.join(changes)}); "
                f"{self._advice}"
            )
        return saved


def _header(settings: dict[str, Any], **more: object) -> bytes:
    header = {"format": FORMAT_VERSION, "settings": settings, **more}
    return json.dumps(header, sort_keys=True).encode()


def _write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)
