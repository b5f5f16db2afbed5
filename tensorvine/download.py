"""Fetches Universal Dependencies treebanks, unpacks them, and keeps them in a cache.

A treebank's folder counts as whole once it has the list of its files, which is moved in last.
"""

import os
import re
import shlex
import subprocess
import sys
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from http import HTTPStatus
from http.client import HTTPException, IncompleteRead
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, NamedTuple
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen
from zipfile import BadZipFile, ZipFile

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

from tensorvine.corpus.census import TreebankCensus
from tensorvine.errors import UserError
from tensorvine.treebank.blocks import paragraphs
from tensorvine.treebank.conllu import parse_block
from tensorvine.treebank.files import in_number_order, read_blocks, reported, writing

DEFAULT_BASE_URL = "https://github.com/UniversalDependencies"
LATEST = "master"  # UD keeps this branch at the latest release
_LISTING = ".files"
_NAMES = "https://universaldependencies.org lists them"

TIMEOUT_SECONDS = 60
_NETWORK_CHUNK = 1 << 16
_CUT = "the connection was cut before the end; try again"

SPLITS = ("train", "dev", "test")
# GitHub limits a file's size, so a large split comes in parts, as in de_hdt-ud-train-a-1.conllu.
_DATA = re.compile(rf"(\w+-ud-(?:{'|'.join(SPLITS)}))(-[\w-]+)?\.conllu", re.ASCII)
_NOTICE = re.compile(r"(README|LICEN[CS]E)(\.\w+)?", re.ASCII | re.IGNORECASE)
_ARCHIVE_CHUNK = 1 << 20
_WORDS_TO_JUDGE_BY = 20_000


class Treebank(NamedTuple):
    name: str
    files: list[Path]

    def split(self, split: str) -> Path | None:
        return next((path for path in self.files if path.name.endswith(f"-{split}.conllu")), None)

    def in_order(self) -> list[Path]:
        """Return the train, dev and test files, and then the licence and README."""
        data = [path for path in map(self.split, SPLITS) if path]
        return data + sorted(set(self.files) - set(data))

    def warnings(self) -> Iterator[str]:
        """Say which splits lack their text or their trees."""
        for path in filter(None, map(self.split, SPLITS)):
            census = TreebankCensus()
            # A fault in the file is for the command that uses it to report.
            with suppress(UserError):
                for block in read_blocks(path, paragraphs):
                    with suppress(UserError):
                        census.add(parse_block(block))
                    if census.words >= _WORDS_TO_JUDGE_BY and not census.warnings():
                        break
            yield from (f"warning: {path}: {lack}" for lack in census.warnings())

    def advice(self) -> str:
        """Suggest the command to run next."""
        train, dev, test = map(self.split, SPLITS)
        if train is None:
            command = ["tensorvine", "evaluate", str(test or dev), "--model", "MODEL"]
            return f"{self.name} has no train file; to score a model on it:\n{_as_typed(command)}"
        files = ["--train", str(train), *(["--dev", str(dev)] if dev else [])]
        out = f"runs/{train.name.partition('-')[0]}"
        command = ["tensorvine", "train", "neural", *files, "--out", out]
        lack = "" if dev else f"{self.name} has no dev file; "
        return f"{lack}to train a parser:\n{_as_typed(command)}"


def _as_typed(command: list[str]) -> str:
    """Quote a command for the shell. That of Windows does not know single quotes."""
    return subprocess.list2cmdline(command) if sys.platform == "win32" else shlex.join(command)


def download(
    treebank: str,
    *,
    release: str | None,
    base_url: str | None,
    cache: Path | None,
    refresh: bool,
    say: Callable[[str], None],
) -> Treebank:
    """Return a treebank's files. They are fetched only if the cache lacks them, or to refresh."""
    name, tag = repository_name(treebank), _tag(release)
    cache = cache_folder(cache)
    with reported(cache, "use the cache"):
        cache.mkdir(parents=True, exist_ok=True)
        # Another spelling of the name finds the same copy.
        copies = (path for path in cache.iterdir() if path.name.lower() == name.lower())
        folder = next(copies, cache / name) / tag
        if not refresh and (files := _whole(folder)):
            say(f"{name} is in the cache; --refresh fetches it again")
            return Treebank(name, files)
        url = f"{_checked_base(base_url or DEFAULT_BASE_URL)}/{name}/archive/{tag}.zip"
        say(f"downloading {url}")
        absent = "no such treebank" + ("" if release is None else f", or none in release {tag}")
        # The archive has no name on disk, so not even a kill leaves a part of it behind.
        with TemporaryFile(dir=cache) as archive:
            _fetch(url, archive, if_missing=f"{absent}; {_NAMES}")
            with TemporaryDirectory(".partial", ".", cache) as staging:
                names = _unpack(archive, Path(staging), url)
                _install(Path(staging), names, folder)
    return Treebank(name, [folder / each for each in names])


def repository_name(given: str) -> str:
    """Return `UD_German-GSD` for that name, for `German-GSD` and for `german-gsd`."""
    bare = re.sub(r"(?i)^ud[_-]", "", given.strip().rstrip("/").replace(" ", "_"))
    # Turning a code into a name would take a table of languages, which grows each release.
    if code := re.fullmatch(r"([a-z]{2,3})_([a-z0-9]+)|([a-z]{2})-([a-z0-9]+)", bare):
        language, corpus = filter(None, code.groups())
        raise UserError(
            f"{given!r} is a short code; type LANGUAGE-{corpus.upper()} with the English name of "
            f"the language {language!r}, as in German-GSD for de_gsd"
        )
    if not re.fullmatch(r"[A-Za-z][A-Za-z_]*-[A-Za-z0-9]+", bare):
        expected = "expected a treebank's name such as UD_German-GSD"
        raise UserError(f"{expected}, got {given!r}; {_NAMES}")
    language, corpus = bare.split("-")
    language = language.title() if language.islower() else language
    return f"UD_{language}-{corpus.upper() if corpus.islower() else corpus}"


def cache_folder(given: Path | None) -> Path:
    if given is not None:
        return Path(os.path.expanduser(given)).absolute()  # noqa: PTH111  (it never raises)
    # XDG asks that a relative path be ignored.
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (home if home.is_absolute() else Path.home() / ".cache") / "tensorvine" / "treebanks"


def _tag(release: str | None) -> str:
    if release is None:
        return LATEST
    if version := re.fullmatch(r"[rv]?([0-9]+(\.[0-9]+)+)", release):
        return f"r{version[1]}"
    if not re.fullmatch(r"\w[\w.-]*", release, re.ASCII):
        raise UserError(f"expected a release such as 2.15, a branch or a commit, got {release!r}")
    return release


def _checked_base(base_url: str) -> str:
    if not re.match(r"(?i)https?://[^/]", base_url):
        raise UserError(f"expected a base address with http:// or https://, got {base_url!r}")
    return base_url.rstrip("/")


def _whole(folder: Path) -> list[Path]:
    """Return the folder's files, or an empty list if any is missing."""
    listing = folder / _LISTING
    names = listing.read_text("ascii", "replace").split() if listing.is_file() else []
    files = [folder / name for name in names]
    return files if all(path.is_file() for path in files) else []


def _install(staging: Path, names: list[str], folder: Path) -> None:
    """Move the files in one by one, so that whatever else the user keeps in the folder stays."""
    (staging / _LISTING).write_text("\n".join(names), "ascii")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _LISTING).unlink(missing_ok=True)
    for name in [*names, _LISTING]:
        (staging / name).replace(folder / name)


def _fetch(url: str, stream: IO[bytes], *, if_missing: str) -> None:
    """Copy a URL to a stream, whose own errors pass through. A 404 is reported as `if_missing`."""
    console = Console(stderr=True)
    columns = BarColumn(), DownloadColumn(), TransferSpeedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with _network_errors(url, if_missing):
        request = Request(url, headers={"User-Agent": "tensorvine"})
        response = urlopen(request, timeout=TIMEOUT_SECONDS)
    with response, progress if console.is_terminal else nullcontext():
        # A server that makes its archives on the fly gives no length.
        bar = progress.add_task("", total=response.length)
        while True:
            with _network_errors(url, if_missing):
                chunk = response.read1(_NETWORK_CHUNK)
            if not chunk:
                break
            stream.write(chunk)
            progress.advance(bar, len(chunk))
        # Reading in pieces does not raise when promised bytes never come.
        if response.length:
            raise UserError(_CUT, url)


@contextmanager
def _network_errors(url: str, if_missing: str) -> Iterator[None]:
    try:
        yield
    except HTTPError as error:
        error.close()
        answer = f"the server answered {error.code} {error.reason}"
        raise UserError(if_missing if error.code == HTTPStatus.NOT_FOUND else answer, url) from None
    except (IncompleteRead, ConnectionError):
        raise UserError(_CUT, url) from None
    except (OSError, HTTPException, ValueError) as error:
        cause = error.reason if isinstance(error, URLError) else error
        raise UserError(f"cannot fetch: {getattr(cause, 'strerror', None) or cause}", url) from None


def _unpack(stream: IO[bytes], folder: Path, source: str) -> list[str]:
    """Write each split, the licence and the README into a folder, and return their names."""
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
    """Map each file to write to the archive's members that make it up, in order."""
    whole: dict[str, list[str]] = {}
    parts: dict[str, list[str]] = defaultdict(list)
    for member in sorted(members, key=in_number_order):
        path = PureWindowsPath(member)  # which knows both kinds of slash, and drives
        if path.anchor or ".." in path.parts:
            raise UserError(f"the archive has an unsafe path, {member!r}", source)
        # The data is in the archive's one top folder. Deeper folders hold sources and drafts.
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


def _join(archive: ZipFile, members: list[str], out: IO[bytes]) -> None:
    ending = b""
    for member in members:
        # Without a blank line, two parts' sentences would run together.
        if ending and not ending.endswith((b"\n\n", b"\n\r\n")):
            out.write(b"\n" if ending.endswith(b"\n") else b"\n\n")
        ending = b""
        with archive.open(member) as part:
            while chunk := part.read(_ARCHIVE_CHUNK):
                out.write(chunk)
                ending = (ending + chunk[-3:])[-3:]
