import sys
import warnings
from contextlib import nullcontext
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import (
    Device,
    Encoding,
    ModelFolder,
    Overrides,
    SkipInvalid,
    parse_overrides,
)
from tensorvine.corpus.outputs import keeping_input, replaces_input
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import ConsoleReporter
from tensorvine.errors import UserError
from tensorvine.treebank.fields import Fields
from tensorvine.treebank.files import STANDARD_STREAM
from tensorvine.treebank.formats import Format
from tensorvine.treebank.layouts import Layout

_READ = {own.value: own for own in (*Format, *Layout)}
From = StrEnum("From", list(_READ))  # type: ignore[misc]


class To(StrEnum):
    CONLLU = "conllu"
    JSONL = "jsonl"


def parse(
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE]...", help="Or folders; standard input if none.")
    ] = None,
    model: ModelFolder = None,
    given: Annotated[
        From | None,
        Option("--from", metavar="FORMAT", help=f"{', '.join(_READ)}. Detected if left out."),
    ] = None,
    text_field: Annotated[
        str | None, Option(metavar="NAME", help="Of jsonl or csv; text if left out.")
    ] = None,
    id_field: Annotated[
        str | None, Option(metavar="NAME", help="Of jsonl or csv; id if left out.")
    ] = None,
    to: Annotated[
        To | None, Option(help="If left out, CoNLL-U, or a phrase model's trees.")
    ] = None,
    output: Annotated[
        str, Option(metavar="FILE", help="- is standard output. With --ray, a folder.")
    ] = STANDARD_STREAM,
    probabilities: Annotated[
        bool, Option("--probabilities", help="Write each arc's probability to MISC.")
    ] = False,
    k_best: Annotated[
        int | None, Option("--k-best", metavar="N", help="Write each sentence's N best trees.")
    ] = None,
    keep_heads: Annotated[
        bool, Option("--keep-heads", help="Keep the input's heads, and predict the rest.")
    ] = False,
    keep_phrases: Annotated[
        bool, Option("--keep-phrases", help="Keep the input's brackets, and predict the rest.")
    ] = False,
    replace: Annotated[
        str, Option(metavar="lemma,feats", help="Predict these although the input has them.")
    ] = "",
    exceptions: Annotated[
        str | None, Option(metavar="FILE", help="Your own rules for the tokenizer.")
    ] = None,
    tokenizer: Annotated[
        Path | None,
        Option(metavar="MODEL", help="Cuts raw text; for a phrase model, en if left out."),
    ] = None,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
    encoding: Encoding = None,
    ray: Annotated[
        str | None, Option("--ray", metavar="local|ADDRESS", help="Parse in shards, on Ray.")
    ] = None,
    workers: Annotated[
        int | None,
        Option(min=1, metavar="N", help="With --ray; one for each core or GPU if left out."),
    ] = None,
) -> None:
    """Parse sentences, and write them in their order."""
    from tensorvine.inference.commands import checked_command, parse_files
    from tensorvine.inference.folders import check_spares_models
    from tensorvine.inference.model import column_names, load, read_model
    from tensorvine.parsers.base import Request
    from tensorvine.tokenizer.exceptions import read_exceptions

    paths, changes = files or [STANDARD_STREAM], parse_overrides(overrides)
    rules = () if exceptions is None else read_exceptions(exceptions, encoding)
    request = Request(probabilities, k_best, keep_heads, keep_phrases, column_names(replace), rules)
    command_for = partial(
        checked_command,
        paths=paths,
        request=request,
        given=_READ[given.value] if given else None,
        fields=Fields(text_field, id_field),
        to=_READ[to] if to else None,
    )
    if (
        to is None
        and ray is None
        and {".jsonl", ".ndjson", ".json"} & {*Path(output).suffixes[-2:]}
    ):
        warnings.warn(f"{output} will not hold JSON; --to jsonl writes that", stacklevel=1)
    # A bar would be drawn into parses that go to the same terminal.
    bars = output != STANDARD_STREAM or not sys.stdout.isatty()
    reader = Reader(ConsoleReporter(skip_invalid=skip_invalid, bars=bars), encoding)
    if ray is not None:
        from tensorvine.cluster import jobs, ray_pool

        cluster = ray_pool.Cluster(ray, device, workers)
        saved = read_model(model, changes)
        lender = read_model(tokenizer, None) if tokenizer else None
        with reader.reporter:
            jobs.parse(paths, output, saved, lender, command_for, reader, cluster)
        return
    if workers is not None:
        raise UserError("--workers needs --ray")
    check_spares_models(Path(output))
    in_place = replaces_input(output, paths, skip_invalid=skip_invalid)
    loaded = load(model, device=device, overrides=changes, tokenizer=tokenizer)
    command = command_for(loaded)
    backup = keeping_input(
        output, command.formats.given, command.written, command.documents, reader
    )
    with reader.reporter, backup if in_place else nullcontext():
        parse_files(loaded, paths, output, command, reader)
