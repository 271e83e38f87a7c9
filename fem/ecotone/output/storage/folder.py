"""The output folder: one run at a time, and nothing in it is ever destroyed."""

import itertools
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from ecotone.errors import InputError
from ecotone.output.storage.files import write_atomically
from ecotone.output.storage.lock import Lock
from ecotone.trees import Tree

FORMAT = 2  # Format 1 has no `sidecars`.
SUMMARY, SCENARIO, CHECKPOINT = "summary.json", "scenario-as-run.toml", "checkpoint"
_ALWAYS = (SUMMARY, SCENARIO, CHECKPOINT, "report.html", "landscape.png", "landscape.pdf", "figures")
_LEDGER = ".ecotone.json"


class Finished(NamedTuple):
    """What a resumed run has done already: its studies' summaries, and the time that they took."""

    studies: Tree
    seconds: float


def _blank_ledger() -> Tree:
    return {"format": FORMAT, "entries": [], "fingerprints": {}, "finished": []}


class Folder:
    """Used on rank 0 alone. Its ledger lists what the last run owns, and each study's fingerprint."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(path)
        except BlockingIOError:
            raise InputError(
                f"Another run is writing into {path}. Wait for it, or choose another folder with --out."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot use {path} as the output folder: {error.strerror}. Choose another with --out."
            ) from None
        self.ledger = _blank_ledger() | self._read(_LEDGER)

    def close(self) -> None:
        self._lock.release()

    def begin(
        self, entries: Iterable[str], fingerprints: Mapping[str, str], sidecars: str, resume: bool
    ) -> tuple[Finished, str | None]:
        """Make room for a run. Returns what it need not do again, and a notice for the user."""
        wanted, notice = [*_ALWAYS, *entries], None
        for name in wanted:
            if name not in self.ledger["entries"] and (self.path / name).exists(follow_symlinks=False):
                raise InputError(
                    f"{self.path / name} is in the way, and no earlier run here made it. "
                    "Move it, or choose another folder with --out."
                )
        if resume:
            self._require_same(fingerprints, sidecars)
        else:
            notice = self._set_aside()
        self.ledger["entries"] = list(dict.fromkeys([*self.ledger["entries"], *wanted]))
        self.ledger["fingerprints"] |= fingerprints
        self.ledger |= {"format": FORMAT, "sidecars": sidecars}
        self._save()
        earlier: Tree = {"studies": {}, "run": {}} | self._read(SUMMARY)
        studies = {name: study for name, study in earlier["studies"].items() if self.has_finished(name)}
        return Finished(studies, earlier["run"].get("seconds", 0.0)), notice

    def has_finished(self, name: str) -> bool:
        return name in self.ledger["finished"]

    def finish_study(self, name: str) -> None:
        self.ledger["finished"] = list(dict.fromkeys([*self.ledger["finished"], name]))
        self._save()

    def _require_same(self, fingerprints: Mapping[str, str], sidecars: str) -> None:
        if self.ledger["format"] > FORMAT:
            raise InputError(
                f"{self.path} was written by a newer Ecotone, so this one cannot resume it. Upgrade Ecotone."
            )
        for name, old in self.ledger["fingerprints"].items():
            if fingerprints.get(name, old) != old:
                what = f"study {name!r}" if name else "model"
                raise InputError(
                    f"Cannot resume in {self.path}: the {what} has changed since that run began. "
                    f"Undo the change (see {SCENARIO} there), or run without --resume."
                )
        if self.ledger.get("sidecars", sidecars) != sidecars:
            raise InputError(
                f"Cannot resume in {self.path}: a file beside a map, such as its .hdr or .aux.xml, has changed since "
                "that run began. Undo the change, or run without --resume."
            )

    def _set_aside(self) -> str | None:
        present = [
            self.path / name
            for name in self.ledger["entries"]
            if Path(name).name == name and (self.path / name).exists()
        ]
        notice = None
        if present:
            target = next(path for n in itertools.count(1) if not (path := self.path / "earlier" / str(n)).exists())
            target.mkdir(parents=True)
            write_atomically(target / _LEDGER, json.dumps(self.ledger))
            for entry in present:
                entry.rename(target / entry.name)
            notice = f"The earlier results in {self.path} are now in {target}."
        self.ledger = _blank_ledger()
        return notice

    def _read(self, name: str) -> Tree:
        try:
            found = json.loads((self.path / name).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return {}
        return found if isinstance(found, dict) else {}

    def _save(self) -> None:
        write_atomically(self.path / _LEDGER, json.dumps(self.ledger))
