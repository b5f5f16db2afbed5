import json
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Device, ModelFolder, Overrides, SkipInvalid
from tensorvine.errors import UserError


def evaluate(
    gold: Annotated[str, Argument(metavar="GOLD", help="The treebank to score against.")],
    model: ModelFolder = None,
    predicted: Annotated[
        str | None, Option(metavar="FILE", help="Score these parses instead.")
    ] = None,
    oracle: Annotated[
        bool, Option("--oracle", help="Score the best parses within the model's reach.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
) -> None:
    """Score a model, or a file of parses, against gold trees."""
    from tensorvine.runs import corpus, evaluation

    reader = corpus.Reader(skip_invalid=skip_invalid)
    if predicted is None:
        from tensorvine.runs import configs, models

        loaded = models.load_with(model, device, configs.parse_overrides(overrides or []))
        score = evaluation.score_oracle if oracle else evaluation.score_model
        scores = score(loaded, evaluation.gold_sentences(loaded, gold, reader), gold)
    elif model or oracle or overrides:
        raise UserError("--predicted scores a file, so it takes no --model, --oracle or --set")
    else:
        scores = evaluation.score_file(predicted, gold, reader)
    reader.report_skipped()
    table = "\n".join(f"{name:<18}{value:>12,.2f}" for name, value in scores.items())
    print(json.dumps(scores) if as_json else table)
