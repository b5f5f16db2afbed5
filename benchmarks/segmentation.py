"""Scores a model's words and sentences on four layouts of one text, and on cases by kind."""

import argparse
import json
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import tensorvine as tv
from benchmarks.neural_accuracy import add_report_options, official, report
from benchmarks.timing import table
from tensorvine.treebank.text import raw_text

Segment = Callable[[str], Iterable[tv.Sentence]]


def layouts(gold: list[tv.Sentence]) -> dict[str, str]:
    paragraphs = raw_text(gold).strip().split("\n\n")
    wrapped = [
        textwrap.fill(own, 72, break_long_words=False, break_on_hyphens=False) for own in paragraphs
    ]
    return {
        "a blank line between paragraphs": "\n\n".join(paragraphs),
        "one line break between paragraphs": "\n".join(paragraphs),
        "wrapped at 72 columns, with blank lines": "\n\n".join(wrapped),
        "wrapped at 72 columns, without them": "\n".join(wrapped),
    }


def layout_table(gold: list[tv.Sentence], segment: Segment) -> str:
    rows = [
        [name, *official(gold, segment(text), ("Words", "Sentences"))]
        for name, text in layouts(gold).items()
    ]
    return table(["layout", "words F1", "sentences F1"], rows)


def case_report(path: Path, segment: Segment) -> Iterator[str]:
    """Yield a line for each case that fails, and then the table."""
    passed: Counter[str] = Counter()
    total: Counter[str] = Counter()
    for case in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
        found = [sentence.forms for sentence in segment(case["input"])]
        total[case["kind"]] += 1
        passed[case["kind"]] += found == case["expected"]
        if found != case["expected"]:
            yield "wrong: " + " ‖ ".join(map(" ".join, found))
    rows = [[kind, passed[kind], total[kind]] for kind in total]
    yield "\n" + table(["kind", "right", "cases"], [*rows, ["all", passed.total(), total.total()]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebank", type=Path, help="a folder with dev.conllu and test.conllu")
    parser.add_argument("--model", help="in place of the bundled one")
    add_report_options(parser, Path("docs/benchmarks.md"))
    parser.add_argument("--cases", type=Path, help="JSON lines with a kind, an input and expected")
    given = parser.parse_args()
    model = tv.load(given.model)
    gold = list(tv.read_conllu(given.treebank / f"{given.split}.conllu"))
    report(given, layout_table(gold, model.parse), "segmentation")
    if given.cases:
        print(*case_report(given.cases, model.parse), sep="\n")


if __name__ == "__main__":
    main()
