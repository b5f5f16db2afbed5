from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Device, Overrides, SkipInvalid


def train(
    config: Annotated[
        str, Argument(metavar="CONFIG", help="A TOML file, or one of neural, spans, vine, pcfg.")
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
) -> None:
    """Train a model on a treebank."""
    from tensorvine.runs import configs, corpus, devices, training

    settings = configs.read_config(config, configs.parse_overrides(overrides or []))
    found = devices.find_device(device)
    with corpus.Reader(skip_invalid=skip_invalid) as reader:
        if training.must_train(out, settings, resume=resume, overwrite=overwrite):
            training.train(settings, train_file, dev, out, found, reader, resume=resume)
        else:
            reader.say(f"the run in {out} has finished; --overwrite trains again")
