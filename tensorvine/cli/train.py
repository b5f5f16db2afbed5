from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Device, Encoding, Overrides, SkipInvalid, parse_overrides, report
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import ConsoleReporter, Reporter


def train(
    config: Annotated[
        str, Argument(metavar="CONFIG", help="A TOML file, or a shipped config such as neural.")
    ],
    train_files: Annotated[
        list[str], Option("--train", metavar="FILE", help="A treebank to learn from; repeatable.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The model folder to write.")],
    dev: Annotated[str | None, Option(metavar="FILE", help="A treebank to score on.")] = None,
    init: Annotated[
        str | None,
        Option(metavar="MODEL", help="A trained model to fine-tune; en is the bundled one."),
    ] = None,
    texts: Annotated[
        list[str] | None,
        Option("--text", metavar="FILE", help="Raw text to learn abbreviations from; repeatable."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the model in DIR.")] = False,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
    encoding: Encoding = None,
) -> None:
    """Train a model on a treebank. Under torchrun, the processes share each batch."""
    from tensorvine.inference import configs
    from tensorvine.training import loop
    from tensorvine.training.ranks import joined

    with joined(report) as ranks:
        # Every rank reads the same files, so only the first speaks of them.
        speaker = ConsoleReporter if ranks.first else Reporter
        with speaker(skip_invalid=skip_invalid) as reporter:
            reader = Reader(reporter, encoding)
            settings = configs.read_config(config, parse_overrides(overrides), encoding)
            inputs = loop.TrainingInputs(train_files, dev, texts or (), init)
            run = settings, inputs, out, ranks.device(device), reader
            loop.train(*run, resume=resume, overwrite=overwrite, ranks=ranks)
