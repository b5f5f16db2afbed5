from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Device, ModelFolder, Overrides, SkipInvalid
from tensorvine.treebank.files import STANDARD_STREAM, writing
from tensorvine.treebank.formats import Format


def parse(
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE]...", help="Standard input if none.")
    ] = None,
    model: ModelFolder = None,
    given: Annotated[Format | None, Option("--from", help="Detected if left out.")] = None,
    output: Annotated[str, Option(metavar="FILE", help="- is standard output.")] = STANDARD_STREAM,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
) -> None:
    """Parse sentences, and write them in their order."""
    from tensorvine.runs import configs, corpus, models

    loaded = models.load_with(model, device, configs.parse_overrides(overrides or []))
    reader = corpus.Reader(skip_invalid=skip_invalid)
    sentences = reader.sentences(files or [STANDARD_STREAM], "parsing", loaded.parser.check, given)
    with writing(output) as stream:
        stream.writelines(sentence.to_conllu().encode() for sentence in loaded.parse(sentences))
    reader.report_skipped()
