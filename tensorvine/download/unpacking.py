"""Takes the data, licence and README out of the zip archive of a UD repository."""

import re
import zlib
from collections import defaultdict
from pathlib import Path, PureWindowsPath
from typing import IO
from zipfile import BadZipFile, ZipFile

from tensorvine.errors import UserError
from tensorvine.treebank.files import writing

SPLITS = ("train", "dev", "test")
# GitHub limits a file's size, so a large split comes in parts, as in de_hdt-ud-train-a-1.conllu.
_DATA = re.compile(rf"(\w+-ud-(?:{'|'.join(SPLITS)}))(-[\w-]+)?\.conllu", re.ASCII)
_NOTICE = re.compile(r"(README|LICEN[CS]E)(\.\w+)?", re.ASCII | re.IGNORECASE)
_CHUNK = 1 << 20


def unpack(stream: IO[bytes], folder: Path, source: str) -> list[str]:
    """Write one file for each split, and the notices, into a folder. Gives their names."""
    try:
        with ZipFile(stream) as archive:
            # Opening checks a member's name, so that damage to the index cannot hide a file.
            for member in archive.infolist():
                archive.open(member).close()
            files = _wanted(archive.namelist(), source)
            for name, members in files.items():
                with writing(folder / name) as out:
                    _join(archive, members, out)
    except UserError:
        raise
    except (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise UserError(f"the archive is damaged ({error}); try again", source) from None
    return list(files)


def _wanted(members: list[str], source: str) -> dict[str, list[str]]:
    """The members that make up each file to write, in order."""
    whole: dict[str, list[str]] = {}
    parts: dict[str, list[str]] = defaultdict(list)
    for member in sorted(members, key=_numbers_in_order):
        path = PureWindowsPath(member)  # which knows both kinds of slash, and drives
        if path.anchor or ".." in path.parts:
            raise UserError(f"the archive has an unsafe path, {member!r}", source)
        # All lies in one top folder. Those below it hold sources and drafts.
        if len(path.parts) != 2 or member.endswith("/"):
            continue
        data = _DATA.fullmatch(path.name)
        if data and data[2]:
            parts[f"{data[1]}.conllu"].append(member)
        elif data or _NOTICE.fullmatch(path.name):
            whole[path.name] = [member]
    files = parts | whole
    if not any(map(_DATA.fullmatch, files)):
        problem = "the archive has no train, dev or test file; the treebank may be unreleased"
        raise UserError(problem, source)
    return files


def _numbers_in_order(name: str) -> str:
    """Part 10 follows part 9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(9), name)


def _join(archive: ZipFile, members: list[str], out: IO[bytes]) -> None:
    ending = b""
    for member in members:
        # Without a blank line, two parts' sentences would run together.
        if ending and not ending.endswith((b"\n\n", b"\n\r\n")):
            out.write(b"\n" if ending.endswith(b"\n") else b"\n\n")
        ending = b""
        with archive.open(member) as part:
            while chunk := part.read(_CHUNK):
                out.write(chunk)
                ending = (ending + chunk[-3:])[-3:]
