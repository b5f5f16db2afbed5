"""Copies what an HTTP address holds into a stream, with progress."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from http import HTTPStatus
from http.client import HTTPException, IncompleteRead
from typing import IO
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

from tensorvine.errors import UserError

TIMEOUT_SECONDS = 60
_CHUNK = 1 << 16
_CUT = "the connection was cut before the end; try again"


def fetch(url: str, stream: IO[bytes], *, if_missing: str) -> None:
    """`if_missing` is the problem to report on a 404. The stream's errors are the caller's."""
    console = Console(stderr=True)
    columns = BarColumn(), DownloadColumn(), TransferSpeedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with _reported(url, if_missing):
        request = Request(url, headers={"User-Agent": "tensorvine"})
        response = urlopen(request, timeout=TIMEOUT_SECONDS)
    with response, progress if console.is_terminal else nullcontext():
        # A server that makes its archives on the fly gives no length.
        bar = progress.add_task("", total=response.length)
        while True:
            with _reported(url, if_missing):
                chunk = response.read1(_CHUNK)
            if not chunk:
                break
            stream.write(chunk)
            progress.advance(bar, len(chunk))
        # Reading in pieces does not raise when promised bytes never come.
        if response.length:
            raise UserError(_CUT, url)


@contextmanager
def _reported(url: str, if_missing: str) -> Iterator[None]:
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
