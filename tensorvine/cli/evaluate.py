import json
from enum import StrEnum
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
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import ConsoleReporter
from tensorvine.errors import UserError
from tensorvine.treebank.files import STANDARD_STREAM, writing


class Start(StrEnum):
    TOKENS = "tokens"
    TEXT = "text"


def evaluate(
    gold: Annotated[str, Argument(metavar="GOLD", help="The treebank to score against.")],
    model: ModelFolder = None,
    start: Annotated[
        Start,
        Option("--from", help="What the parser is given: the gold tokens, or their raw text."),
    ] = Start.TOKENS,
    exceptions: Annotated[
        str | None,
        Option(metavar="FILE", help="Your own rules for the tokenizer, with --from text."),
    ] = None,
    predicted: Annotated[
        str | None, Option(metavar="FILE", help="Score these parses instead.")
    ] = None,
    against: Annotated[
        str | None, Option(metavar="FILE", help="Other parses, to test the difference from.")
    ] = None,
    parameters: Annotated[
        str | None,
        Option("--evalb", metavar="FILE", help="Score line by line, under EVALB's parameter file."),
    ] = None,
    oracle: Annotated[
        bool, Option("--oracle", help="Score the best parses within the model's reach.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
    encoding: Encoding = None,
) -> None:
    """Score a model, or a file of parses, against gold trees."""
    from tensorvine.evaluation import evalb, scoring

    if predicted is not None and (model or oracle or overrides):
        raise UserError("--predicted scores a file, so it takes no --model, --oracle or --set")
    if (against or parameters) and (predicted is None or (against and parameters)):
        raise UserError("--against and --evalb each need --predicted, and do not go together")
    from_text = start == Start.TEXT
    if from_text and (oracle or parameters):
        raise UserError("--oracle and --evalb need the gold tokens, so they take no --from text")
    if exceptions is not None and (predicted is not None or not from_text):
        raise UserError(
            "--exceptions is for a model's tokenizer, so it needs --from text, and no --predicted"
        )
    with ConsoleReporter(skip_invalid=skip_invalid) as reporter:
        reader = Reader(reporter, encoding)
        if predicted is None:
            from tensorvine.inference.model import load
            from tensorvine.tokenizer.exceptions import read_exceptions

            parser = load(model, device=device, overrides=parse_overrides(overrides)).parser
            sentences = parser.read_gold(gold, reader)
            if from_text:
                rules = () if exceptions is None else read_exceptions(exceptions, encoding)
                scores = scoring.score_text(parser, sentences, gold, rules)
            else:
                score = scoring.score_oracle if oracle else scoring.score_model
                scores = score(parser, sentences, gold)
            scoring.say_conventions(parser.trees, reporter)
        elif parameters:
            scores = evalb.score_lines(predicted, gold, parameters, reader)
        else:
            outputs = [predicted, against] if against else [predicted]
            scores = scoring.score_files(outputs, gold, reader, from_text=from_text)
    if reporter.skipped:
        scores.setdefault("skipped", reporter.skipped)
    table = "\n".join(f"{name:<18}{_shown(name, value):>12}" for name, value in scores.items())
    with writing(STANDARD_STREAM) as stream:
        stream.write(f"{json.dumps(scores) if as_json else table}\n".encode())


def _shown(name: str, value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:,.{4 if name == 'p_value' else 2}f}"
