"""Scores dependency models by `udeval`, on gold tokens and on raw text, with predicted tags."""

import argparse
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from udtools import udeval

import tensorvine as tv
from benchmarks.timing import table, write_results
from tensorvine.treebank.text import raw_text

METRICS = ("Words", "Sentences", "UPOS", "XPOS", "UAS", "LAS")
BOUNDARIES = ("tagger", "vine", "both")


def as_conllu(sentences: Iterable[tv.Sentence]) -> str:
    return "".join(map(tv.Sentence.to_conllu, sentences))


def official(
    gold: list[tv.Sentence], parsed: Iterable[tv.Sentence], metrics: Sequence[str] = METRICS
) -> list[str]:
    """F1, in percent."""
    both = (
        udeval.load_conllu(io.StringIO(as_conllu(own)), "<memory>", {}) for own in (gold, parsed)
    )
    scores = udeval.evaluate(*both)
    return [f"{100 * scores[metric].f1:.2f}" for metric in metrics]


def on_tokens(
    gold: list[tv.Sentence], model: Path | str | None, metrics: Sequence[str] = METRICS
) -> list[str]:
    bare = (own.with_words([tv.Word(form) for form in own.forms]) for own in gold)
    return official(gold, tv.load(model).parse(bare), metrics)


def on_text(
    gold: list[tv.Sentence],
    text: str,
    model: Path | str | None,
    metrics: Sequence[str] = METRICS,
    **keys: str,
) -> list[str]:
    return official(gold, tv.load(model, overrides=keys).parse(text), metrics)


def add_report_options(parser: argparse.ArgumentParser, page: Path) -> None:
    parser.add_argument("--page", type=Path, default=page, help="where the test scores go")
    parser.add_argument(
        "--split", choices=("test", "dev"), default="test", help="dev scores are only printed"
    )


def report(given: argparse.Namespace, results: str, marker: str) -> None:
    if given.split == "dev":
        print(results)
        return
    write_results(given.page, [results], marker)
    if f"<!-- {marker} -->\n{results}\n" not in given.page.read_text():
        raise SystemExit(f"{given.page} lacks <!-- {marker} --> and <!-- end of {marker} -->")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebank", type=Path, help="a folder with dev.conllu and test.conllu")
    parser.add_argument("--model", help="in place of the bundled one")
    parser.add_argument("--page", type=Path, default=Path("tensorvine/models/en_ewt/README.md"))
    given = parser.parse_args()
    dev, test = (list(tv.read_conllu(given.treebank / f"{n}.conllu")) for n in ("dev", "test"))
    rows = [["dev, gold tokens", *on_tokens(dev, given.model)]]
    for choice in BOUNDARIES:
        scores = on_text(dev, raw_text(dev), given.model, boundaries=choice)
        rows.append([f"dev, raw text, `boundaries={choice}`", *scores])
    unbroken = " ".join(raw_text(test).split())
    rows += [
        ["**test, gold tokens**", *on_tokens(test, given.model)],
        ["**test, raw text**", *on_text(test, raw_text(test), given.model)],
        ["test, raw text without paragraph breaks", *on_text(test, unbroken, given.model)],
    ]
    write_results(given.page, [table(["input", *METRICS], rows)])


if __name__ == "__main__":
    main()
