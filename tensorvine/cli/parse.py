import sys
from contextlib import nullcontext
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
from tensorvine.treebank.files import STANDARD_STREAM
from tensorvine.treebank.formats import Format


def parse(
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE]...", help="Or folders; standard input if none.")
    ] = None,
    model: ModelFolder = None,
    given: Annotated[Format | None, Option("--from", help="Detected if left out.")] = None,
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
    from tensorvine.inference.folders import check_spares_models
    from tensorvine.inference.model import column_names, load, read_model
    from tensorvine.inference.pipeline import parse_files
    from tensorvine.parsers.base import Request
    from tensorvine.tokenizer.exceptions import read_exceptions

    paths, changes = files or [STANDARD_STREAM], parse_overrides(overrides)
    rules = () if exceptions is None else read_exceptions(exceptions, encoding)
    request = Request(probabilities, k_best, keep_heads, keep_phrases, column_names(replace), rules)
    # A bar would be drawn into parses that go to the same terminal.
    bars = output != STANDARD_STREAM or not sys.stdout.isatty()
    reader = Reader(ConsoleReporter(skip_invalid=skip_invalid, bars=bars), encoding)
    if ray is not None:
        from tensorvine.cluster import jobs, ray_pool

        cluster = ray_pool.Cluster(ray, device, workers)
        with reader.reporter:
            jobs.parse(paths, output, read_model(model, changes), request, given, reader, cluster)
        return
    if workers is not None:
        raise UserError("--workers needs --ray")
    check_spares_models(Path(output))
    in_place = replaces_input(output, paths, skip_invalid=skip_invalid)
    parser = load(model, device=device, overrides=changes).parser
    backup = keeping_input(output, given, parser.trees, reader) if in_place else nullcontext()
    with reader.reporter, backup:
        parse_files(parser, paths, output, request, given, reader)
