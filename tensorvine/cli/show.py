from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Encoding, SkipInvalid
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import ConsoleReporter
from tensorvine.treebank.files import STANDARD_STREAM


def show(
    output: Annotated[str, Option(metavar="FILE", help="Ends in .html or .svg.")],
    file: Annotated[
        str,
        Argument(
            metavar="[FILE]",
            help="CoNLL-U or bracketed trees, or a folder; standard input if left out.",
            show_default=False,
        ),
    ] = STANDARD_STREAM,
    gold: Annotated[
        str | None, Option(metavar="FILE", help="Mark the differences from these trees.")
    ] = None,
    sentences: Annotated[
        str, Option(metavar="N|N-M|N-", help="Draw only these.", show_default=False)
    ] = "1-",
    skip_invalid: SkipInvalid = False,
    encoding: Encoding = None,
) -> None:
    """Draw dependency arcs or phrase trees."""
    from tensorvine.pictures.files import show

    with ConsoleReporter(skip_invalid=skip_invalid) as reporter:
        show(file, gold, output, sentences, Reader(reporter, encoding))
