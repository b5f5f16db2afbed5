"""Trains the default `neural` config on four treebanks, and scores each by `udeval` on raw text."""

import argparse
import io
from pathlib import Path

from udtools import Validator
from udtools.incident import IncidentType

import tensorvine as tv
from benchmarks.models import ROOT, trained, with_treebanks
from benchmarks.neural_accuracy import add_report_options, official, on_text, report
from benchmarks.timing import table
from tensorvine.treebank.text import raw_text

TREEBANKS = ("en_ewt", "pt_bosque", "grc_ptnk", "vi_vtb")
METRICS = ("Words", "Sentences", "UPOS", "UFeats", "Lemmas", "UAS", "LAS")
MARKER = "ud accuracy"


def invalid_share(sentences: list[tv.Sentence], language: str) -> float:
    """Return the percentage of sentences in which `udvalidate --level 3` finds an error."""
    validator, state = Validator(lang=language, level=3, output=None), None
    invalid = 0
    for sentence in sentences:
        stream = io.StringIO(sentence.to_conllu())
        state = validator.validate_file_handle(stream, state)
        invalid += any(own.get_type() == IncidentType.ERROR for own in state.error_tracker)
        state.error_tracker.clear()
    return 100 * invalid / len(sentences)


def row(treebank: Path, split: str, model: Path) -> list[str]:
    gold, language = list(tv.read_conllu(treebank / f"{split}.conllu")), _language(treebank)
    text = raw_text(gold)
    parsed = list(tv.load(model).parse(text))
    invalid = f"{invalid_share(parsed, language):.1f}%"
    if in_gold := invalid_share(gold, language):
        invalid += f" (gold: {in_gold:.1f}%)"
    unconstrained = on_text(gold, text, model, ["LAS"], valid="false")
    return [f"`{treebank.name}`", *official(gold, parsed, METRICS), *unconstrained, invalid]


def _language(treebank: Path) -> str:
    return treebank.name.partition("_")[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="a folder of unannotated English text")
    parser.add_argument("--only", action="append", choices=TREEBANKS, help="with --split dev")
    add_report_options(parser, ROOT / "docs" / "benchmarks.md")
    given = with_treebanks(parser, TREEBANKS)
    if given.only and given.split != "dev":
        parser.error("the page's table has every treebank, so --only needs --split dev")
    texts = sorted(given.text.glob("*.txt*")) if given.text else []
    if given.text and not texts:
        parser.error(f"{given.text} holds no *.txt or *.txt.gz file")
    rows = []
    for name in given.only or TREEBANKS:
        folder = given.treebanks / name
        flags = [f"--text={path}" for path in texts if _language(folder) == "en"]
        files = folder / "train.conllu", folder / "dev.conllu"
        model = trained("neural", *files, given.runs / f"neural-{name}", *flags)
        rows.append(row(folder, given.split, model))
    header = [f"{given.split} set", *METRICS, "LAS with `valid=false`", "invalid sentences"]
    report(given, table(header, rows), MARKER)


if __name__ == "__main__":
    main()
