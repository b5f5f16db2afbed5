"""Keeps Universal Dependencies treebanks in a cache, and fetches the ones that it lacks.

A treebank's folder counts as whole once it has the list of its files, which is moved in last.
"""

import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

from tensorvine.download.fetching import fetch
from tensorvine.download.unpacking import SPLITS, unpack
from tensorvine.errors import UserError
from tensorvine.treebank.files import reported

DEFAULT_BASE_URL = "https://github.com/UniversalDependencies"
LATEST = "master"  # UD keeps this branch at the latest release
_LISTING = ".files"
_NAMES = "https://universaldependencies.org lists them"


class Treebank(NamedTuple):
    name: str
    files: list[Path]

    def split(self, split: str) -> Path | None:
        return next((path for path in self.files if path.name.endswith(f"-{split}.conllu")), None)

    def in_order(self) -> list[Path]:
        """Train, dev and test, and then the licence and README."""
        data = [path for path in map(self.split, SPLITS) if path]
        return data + sorted(set(self.files) - set(data))

    def advice(self) -> str:
        """What to run next."""
        train, dev, test = map(self.split, SPLITS)
        if train is None:
            command = ["tensorvine", "evaluate", str(test or dev), "--model", "MODEL"]
            return f"{self.name} has no train file; to score a model on it:\n{shlex.join(command)}"
        files = ["--train", str(train), *(["--dev", str(dev)] if dev else [])]
        out = f"runs/{train.name.partition('-')[0]}"
        command = ["tensorvine", "train", "neural", *files, "--out", out]
        lack = "" if dev else f"{self.name} has no dev file; "
        return f"{lack}to train a parser:\n{shlex.join(command)}"


def download(
    treebank: str,
    *,
    release: str | None,
    base_url: str | None,
    cache: Path | None,
    refresh: bool,
    say: Callable[[str], None],
) -> Treebank:
    """The network is used only if the cache lacks the treebank, or to refresh it."""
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
            fetch(url, archive, if_missing=f"{absent}; {_NAMES}")
            with TemporaryDirectory(".partial", ".", cache) as staging:
                names = unpack(archive, Path(staging), url)
                _install(Path(staging), names, folder)
    return Treebank(name, [folder / each for each in names])


def repository_name(given: str) -> str:
    """`UD_German-GSD`, from that, `German-GSD` or `german-gsd`."""
    bare = re.sub(r"(?i)^ud[_-]", "", given.strip().rstrip("/").replace(" ", "_"))
    # From a code to a name would take a table of languages, which grows with every release.
    if code := re.fullmatch(r"([a-z]{2,3})_([a-z0-9]+)|([a-z]{2})-([a-z0-9]+)", bare):
        language, corpus = filter(None, code.groups())
        raise UserError(
            f"{given!r} is a short code; type LANGUAGE-{corpus.upper()} with the English name of "
            f"the language {language!r}, as in German-GSD for de_gsd"
        )
    if not re.fullmatch(r"[A-Za-z][A-Za-z_]*-[A-Za-z0-9]+", bare):
        raise UserError(
            f"expected a treebank's name such as UD_German-GSD, got {given!r}; {_NAMES}"
        )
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
    """The folder's files, or none if any is missing."""
    listing = folder / _LISTING
    names = listing.read_text("ascii", "replace").split() if listing.is_file() else []
    files = [folder / name for name in names]
    return files if all(path.is_file() for path in files) else []


def _install(staging: Path, names: list[str], folder: Path) -> None:
    """File by file, so that whatever else the user keeps in the folder stays."""
    (staging / _LISTING).write_text("\n".join(names))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _LISTING).unlink(missing_ok=True)
    for name in [*names, _LISTING]:
        (staging / name).replace(folder / name)
