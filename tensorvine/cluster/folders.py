"""The output folder of a job in shards. Each file in it is written whole or not at all.

A shard's ids depend on how many sentences come before it, which is known only once those are
segmented. So it is first a draft with marked ids of its own, and a second pass adds to them.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank.files import remove_half_written, reported, writing

FORMAT_VERSION = 1
# Hidden, so that `cat DIR/*` joins the shards.
BOOKS = ".tensorvine"
# No UTF-8 has this byte, so no input can imitate a mark.
_MARK, _MARKED_ID = "\udcff", re.compile(rb"\xff(\d+)")
_CHUNK = 1 << 22


class DraftId(int):
    """A sentence's number within its shard, which is written with a mark."""

    def __format__(self, _: str) -> str:
        return f"{_MARK}{int(self)}"


class Receipt(NamedTuple):
    """What the parsing of one shard came to."""

    ids: int  # how many it used up
    kept: int
    skipped: list[str]
    fallbacks: dict[str, int]
    warnings: list[str]


@dataclass(frozen=True)
class ShardFolder:
    path: Path
    shards: int
    suffix: str
    # All that the output depends on, as JSON, by the words that a refusal uses.
    origin: Mapping[str, Any]

    def shard(self, index: int) -> Path:
        return self.path / f"part-{index:0{max(6, len(str(self.shards)))}}.{self.suffix}"

    def _draft(self, index: int) -> Path:
        return self.path / BOOKS / f"{index}.draft"

    def _receipt(self, index: int) -> Path:
        return self.path / BOOKS / f"{index}.receipt"

    @property
    def _job_file(self) -> Path:
        return self.path / BOOKS / "job.json"

    @property
    def _job(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **self.origin}

    def _holds_work(self) -> bool:
        return any(self.path.glob("[!.]*")) or any(self.path.glob(f"{BOOKS}/*.receipt"))

    def is_begun(self) -> bool:
        """Return whether this very job has already done some work here."""
        with reported(self.path, "read"):
            return self._holds_work() and _read(self._job_file) == self._job

    def claim(self) -> None:
        """Start a job here, or go on with the same one."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError("with --ray, expected a folder, found a file", self.path)
        with reported(self.path, "write"):
            begun, earlier = self._holds_work(), _read(self._job_file)
            if begun and not earlier:
                raise UserError(
                    "the folder holds files that no job is known to have made", self.path
                )
            for name in self._job | earlier:
                if begun and earlier.get(name) != self._job.get(name):
                    problem = f"the shards here differ in their {name}; name a new or empty folder"
                    raise UserError(problem, self.path)
            self._job_file.parent.mkdir(parents=True, exist_ok=True)
        self._remove("*.tries")
        if earlier != self._job:
            _write(self._job_file, self._job)

    def check_shared(self) -> None:
        if _read(self._job_file) != self._job:
            problem = "a worker does not find the job here; every machine must share this folder"
            raise UserError(problem, self.path)

    def receipt(self, index: int) -> Receipt | None:
        """Return what the shard's parsing came to, or None if it is still to be parsed."""
        found = _read(self._receipt(index))
        written = self._draft(index).exists() or self.shard(index).exists()
        return Receipt(**found) if written and tuple(found) == Receipt._fields else None

    def count_try(self, index: int) -> int:
        """Count one more start of the shard in this run, and return the count."""
        with (
            reported(self.path, "write"),
            (self.path / BOOKS / f"{index}.tries").open("ab") as file,
        ):
            file.write(b"|")
            return file.tell()

    def write_draft(self, index: int, sentences: Iterable[str]) -> bool:
        """Write a shard's sentences, and return whether they hold ids to be settled."""
        marked = False
        with writing(self._draft(index)) as stream:
            for sentence in sentences:
                marked = marked or _MARK in sentence
                stream.write(sentence.encode(errors="surrogateescape"))
        return marked

    def sign(self, index: int, receipt: Receipt, *, marked: bool) -> None:
        """Record a written draft's receipt. A draft without marked ids becomes the shard."""
        with reported(self.path, "write"):
            if _read(self._receipt(index)).get("ids", receipt.ids) != receipt.ids:
                self._draft(index).unlink()
                problem = "parsed again, it has another number of sentences, which spoils later ids"
                raise UserError(f"{problem}; name a new folder", self.shard(index))
            _write(self._receipt(index), receipt._asdict())
            if not marked:
                self._draft(index).replace(self.shard(index))

    def settle(self, index: int, ids_before: int) -> None:
        """Turn a draft into its shard. A second call does no harm."""
        draft = self._draft(index)
        with reported(draft, "read"):
            if not self.shard(index).exists():
                with draft.open("rb") as given, writing(self.shard(index)) as stream:
                    while lines := given.read(_CHUNK) + given.readline():
                        stream.write(
                            _MARKED_ID.sub(lambda n: b"%d" % (ids_before + int(n[1])), lines)
                        )
            draft.unlink(missing_ok=True)

    def tidy(self) -> None:
        """Remove what killed workers left, once every shard is there."""
        remove_half_written(self.path)
        remove_half_written(self.path / BOOKS)
        self._remove("*.draft")
        self._remove("*.tries")

    def _remove(self, pattern: str) -> None:
        with reported(self.path, "write"):
            for path in (self.path / BOOKS).glob(pattern):
                path.unlink(missing_ok=True)


def _read(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    with reported(path, "read"):
        try:
            found = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
    return found if isinstance(found, dict) else {}


def _write(path: Path, value: Mapping[str, Any]) -> None:
    with writing(path) as stream:
        stream.write(json.dumps(value, indent=2).encode() + b"\n")
