import os
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tensorvine.treebank.files import STANDARD_STREAM, writing


def download(
    treebank: Annotated[
        str, Argument(metavar="TREEBANK", help="A name such as UD_German-GSD or German-GSD.")
    ],
    release: Annotated[
        str | None, Option(metavar="TAG", help="Such as 2.15; the latest if left out.")
    ] = None,
    cache: Annotated[
        Path | None,
        Option(metavar="DIR", envvar="TENSORVINE_CACHE", help="Where treebanks are kept."),
    ] = None,
    base_url: Annotated[
        str | None,
        Option(metavar="URL", envvar="TENSORVINE_BASE_URL", help="A mirror of UD on GitHub."),
    ] = None,
    refresh: Annotated[bool, Option("--refresh", help="Fetch it even if it is cached.")] = False,
) -> None:
    """Fetch a Universal Dependencies treebank, and print the paths of its files."""
    from tensorvine import download as treebanks

    say = partial(print, file=sys.stderr)
    found = treebanks.download(
        treebank, release=release, base_url=base_url, cache=cache, refresh=refresh, say=say
    )
    with writing(STANDARD_STREAM) as stream:
        stream.writelines(os.fsencode(path) + b"\n" for path in found.in_order())
    for warning in found.warnings():
        say(warning)
    say(found.advice())
