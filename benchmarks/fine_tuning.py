"""Adapts a model to GUM with 500 sentences, and scores it by `udeval` on GUM and on EWT."""

import argparse
from dataclasses import replace
from pathlib import Path

import tensorvine as tv
from benchmarks.models import ROOT, trained, with_treebanks
from benchmarks.neural_accuracy import add_report_options, as_conllu, on_text, on_tokens, report
from benchmarks.timing import table
from tensorvine.treebank.text import raw_text, starts_paragraph

SENTENCES, IN_A_ROW = 500, 5
TESTS = {"GUM": "en_gum", "EWT": "en_ewt"}
ON_TOKENS, ON_TEXT = ("UPOS", "UFeats", "Lemmas", "LAS"), ("Words", "Sentences", "LAS")
MARKER = "fine-tuning"


def spread(sentences: list[tv.Sentence]) -> list[tv.Sentence]:
    """Take short passages at even steps. The tokenizer learns from sentences that are adjacent."""
    if len(sentences) <= SENTENCES:
        return sentences
    passages, taken = SENTENCES // IN_A_ROW, []
    for passage in range(passages):
        start = passage * len(sentences) // passages
        first, *others = sentences[start : start + IN_A_ROW]
        if not starts_paragraph(first):
            first = replace(first, other_lines=[(0, "# newpar"), *first.other_lines])
        taken += [first, *others]
    return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="en", help="in place of the bundled one")
    add_report_options(parser, ROOT / "docs" / "benchmarks.md")
    given = with_treebanks(parser, list(TESTS.values()))
    gum, train = given.treebanks / "en_gum", given.runs / f"gum-{SENTENCES}.conllu"
    sentences = spread(list(tv.read_conllu(gum / "train.conllu")))
    given.runs.mkdir(parents=True, exist_ok=True)
    train.write_text(as_conllu(sentences), encoding="utf-8")

    def model(name: str, *flags: str) -> Path:
        out = given.runs / f"gum-{SENTENCES}-{name}"
        return trained("neural", train, gum / "dev.conllu", out, *flags)

    models = {
        "before": given.model,
        f"after `--init` on {len(sentences)} sentences": model(
            f"from-{Path(given.model).resolve().name}", f"--init={given.model}"
        ),
        "trained on those alone": model("alone"),
    }
    rows = []
    for name, folder in TESTS.items():
        gold = list(tv.read_conllu(given.treebanks / folder / f"{given.split}.conllu"))
        for label, own in models.items():
            scores = on_tokens(gold, own, ON_TOKENS) + on_text(gold, raw_text(gold), own, ON_TEXT)
            rows.append([name, label, *scores])
    header = [f"{given.split} set", "model", *ON_TOKENS, *(f"raw text: {own}" for own in ON_TEXT)]
    report(given, table(header, rows), MARKER)


if __name__ == "__main__":
    main()
