import sys
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Device, ModelFolder, Overrides, SkipInvalid
from tensorvine.treebank.files import STANDARD_STREAM, writing
from tensorvine.treebank.formats import WRITERS, Format


def parse(
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE]...", help="Standard input if none.")
    ] = None,
    model: ModelFolder = None,
    given: Annotated[Format | None, Option("--from", help="Detected if left out.")] = None,
    output: Annotated[str, Option(metavar="FILE", help="- is standard output.")] = STANDARD_STREAM,
    probabilities: Annotated[
        bool, Option("--probabilities", help="Write each arc's probability to MISC.")
    ] = False,
    k_best: Annotated[
        int | None, Option("--k-best", metavar="N", help="Write each sentence's N best trees.")
    ] = None,
    keep_heads: Annotated[
        bool, Option("--keep-heads", help="Keep the input's heads, and predict the rest.")
    ] = False,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
) -> None:
    """Parse sentences, and write them in their order."""
    from tensorvine.parsers.protocol import Request
    from tensorvine.runs import configs, corpus, models

    paths = files or [STANDARD_STREAM]
    if skip_invalid:
        corpus.check_not_an_input(output, paths)
    loaded = models.load(model, device=device, overrides=configs.parse_overrides(overrides or []))
    request = Request(probabilities, k_best, keep_heads)
    check = loaded.checker(request)
    # A bar would be drawn into parses that go to the same terminal.
    bars = output != STANDARD_STREAM or not sys.stdout.isatty()
    with corpus.Reader(skip_invalid=skip_invalid, bars=bars) as reader, writing(output) as stream:
        parser = loaded.parser
        read = reader.sentences(paths, "parsing", check, parser.reads, given, loaded.segment)
        parsed = loaded.parse_checked(read, request)
        stream.writelines(WRITERS[parser.trees](sentence).encode() for sentence in parsed)
        if any(loaded.counts.values()):
            reader.say(", ".join(f"{name}: {count}" for name, count in loaded.counts.items()))
