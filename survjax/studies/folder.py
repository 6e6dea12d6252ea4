"""What a run does with its folder: resume it, extend it, refuse it, or replace it once the replacement exists."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from survjax.studies.config import Config, StudyError, to_toml
from survjax.studies.results import Note, Values
from survjax.studies.store import Store
from survjax.trees import Json

SUMMARY, _CONFIG, _SPARE_CONFIG = "summary.csv", "config.toml", "config.used.toml"
_CURE = "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."
Difference = Callable[[Json, list[Values]], str]


def _tables(manifest: Json) -> list[str]:
    return [SUMMARY, f"{manifest['study']}.csv"] if "config" in manifest else [SUMMARY]


class Folder:
    """A locked folder, as one run sees it. `saved` are the replicates that it need not run."""

    def __init__(self, home: Store, manifest: Json, overwrite: bool, difference: Difference):
        self._home = home
        self._manifest = manifest
        self._overwrite = overwrite
        self._difference = difference
        self.store = home
        self.saved = [Json() for _ in manifest["designs"]]
        self.notes: list[Note] = []
        self._stored: Json | None = None
        if problem := self._open(home):
            if not overwrite:
                raise StudyError(problem)
            self.store = home.replacement
            self._open(self.store)

    def _open(self, store: Store) -> str:
        """Take up the work in a store, or say why not."""
        if not store.has_manifest():
            found = [name for name in _tables(self._manifest) if (store.folder / name).exists()]
            found += [path.name for path in store.blocks()]
            return f"{store.folder} already holds {found[0]}, from an unknown run. {_CURE}" if found else ""
        try:
            stored = store.manifest()
        except StudyError as error:
            return str(error)
        saved, notes = store.contents(len(self._manifest["designs"]), self._manifest["replicates"])
        if difference := self._difference(stored, saved):
            return f"{store.folder} holds a study with {difference}. {_CURE}"
        self._stored, self.saved, self.notes = stored, saved, notes
        return ""

    def start(self) -> None:
        """Record the study, if it is new here. A longer one is recorded when it is finished."""
        if self._stored is None:
            if self.store is not self._home:
                staged = [path.name for pattern in ("*.csv", "*.toml") for path in self.store.folder.glob(pattern)]
                self.store.clear(staged)
            self.store.write_manifest(self._manifest)

    def finish(self, tables: dict[str, str], is_new: bool, given_config: Config) -> None:
        """Write the results. If nothing `is_new`, files that are there stay as they are."""
        is_longer = self._stored is not None and self._stored["replicates"] != self._manifest["replicates"]
        old, files = {}, dict(tables)
        with suppress(StudyError):
            old = self._home.manifest()
        own_configs = self._own_configs(old, given_config)
        if "config" in self._manifest:
            text = to_toml(self._manifest["config"])
            free = [n for n in (_CONFIG, _SPARE_CONFIG) if n in own_configs or self._read(n) in (None, text)]
            files |= {name: text for name in free[:1] if self._read(name) != text or self.store is not self._home}
        for name, text in files.items():
            if is_new or is_longer or self._overwrite or not (self.store.folder / name).exists():
                self.store.write(name, text)
        if self._stored is not None and (is_new or is_longer):
            self.store.write_manifest(self._manifest | self._history())
        if self.store is not self._home:
            self._home.replace([name for name in [*(_tables(old) if old else []), *own_configs] if name not in files])

    def _history(self) -> Json:
        """The other software that has run some of these replicates."""
        assert self._stored is not None
        earlier = [*self._stored.get("earlier_versions", []), self._stored.get("versions")]
        earlier = [versions for versions in earlier if versions != self._manifest["versions"]]
        return {"earlier_versions": earlier} if earlier else {}

    def _own_configs(self, old: Json, given: object) -> list[str]:
        """The config files that an earlier run wrote, and that the user has neither edited nor named."""
        if "config" not in old:
            return []
        named = Path(given).resolve() if isinstance(given, str | Path) else None
        written = [name for name in (_CONFIG, _SPARE_CONFIG) if self._read(name) == to_toml(old["config"])]
        return [name for name in written if (self._home.folder / name).resolve() != named]

    def _read(self, name: str) -> str | None:
        path = self._home.folder / name
        return path.read_bytes().decode(errors="replace") if path.exists() else None
