from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.mistakes import report
from tensorvine.cli.options import Device, Encoding, Overrides, SkipInvalid


def train(
    config: Annotated[
        str, Argument(metavar="CONFIG", help="A TOML file, or a shipped config such as neural.")
    ],
    train_file: Annotated[
        str, Option("--train", metavar="FILE", help="The treebank to learn from.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The model folder to write.")],
    dev: Annotated[str | None, Option(metavar="FILE", help="A treebank to score on.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the model in DIR.")] = False,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
    encoding: Encoding = None,
) -> None:
    """Train a model on a treebank. Under torchrun, the processes share each batch."""
    from tensorvine.corpus import reader as corpus
    from tensorvine.inference import configs
    from tensorvine.training import loop as training
    from tensorvine.training.ranks import joined

    with (
        joined(report) as ranks,
        corpus.Reader(
            skip_invalid=skip_invalid, encoding=encoding, quiet=not ranks.first
        ) as reader,
    ):
        settings = configs.read_config(config, configs.parse_overrides(overrides or []), encoding)
        found = ranks.device(device)
        ranks.check_alike({"config": settings.model_dump(), "kind of device": found.type})
        must_train = partial(training.must_train, out, settings, resume=resume, overwrite=overwrite)
        if ranks.from_first(must_train):
            training.train(
                settings, train_file, dev, out, found, reader, resume=resume, ranks=ranks
            )
        else:
            reader.say(f"the run in {out} has finished; --overwrite trains again")
