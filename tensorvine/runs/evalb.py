"""Scores two files as the EVALB program would: line by line, under its parameter file."""

import re
from collections.abc import Iterator
from itertools import zip_longest

from tensorvine.errors import UserError
from tensorvine.metrics.brackets import BracketScores, Settings
from tensorvine.runs.corpus import Reader, check_inputs
from tensorvine.treebank import Sentence
from tensorvine.treebank.brackets import parse_tree
from tensorvine.treebank.files import Block, StrPath, read_lines, read_text, source_name

# These bear only on EVALB's messages and on its second summary, of short sentences.
_IGNORED = ("DEBUG", "MAX_ERROR", "CUTOFF_LEN", "DELETE_LABEL_FOR_LENGTH")
_LEAF = re.compile(r"[^\s()]\s+[^\s()]+\s*\)")


def read_settings(path: StrPath) -> Settings:
    labelled, deleted = True, set()
    equal: dict[str, dict[str, str]] = {"EQ_LABEL": {}, "EQ_WORD": {}}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        match line.split():
            case ["LABELED", "0" | "1" as value, *_]:
                labelled = value == "1"
            case ["DELETE_LABEL", label, *_]:
                deleted.add(label)
            case [key, one, other, *_] if key in equal:
                names = equal[key]
                kept, merged = names.get(one, one), names.get(other, other)
                names.update({a: kept for a, b in [*names.items(), (other, merged)] if b == merged})
            case [key, *_] if not (key in _IGNORED or key.startswith("#")):
                raise UserError(f"not an EVALB setting: {line.strip()[:40]!r}", path, number)
    return Settings(
        labelled, frozenset(deleted), equal["EQ_LABEL"], equal["EQ_WORD"], gold_tags_decide=False
    )


def line_pairs(
    gold: StrPath, predicted: StrPath, reader: Reader
) -> Iterator[tuple[Sentence, Sentence | None]]:
    """None for a predicted line with no tagged word, which is how parsers report a failure."""
    check_inputs([gold, predicted])
    for number, lines in enumerate(zip_longest(read_lines(gold), read_lines(predicted)), start=1):
        wanted, found = (line or "" for line in lines)
        if not (wanted + found).strip():
            continue
        if None in lines:
            shorter, longer = (gold, predicted) if lines[0] is None else (predicted, gold)
            raise UserError(f"{shorter} ends before this line", source_name(longer), number)
        pair = None
        with reader.skipping():
            failed = not _LEAF.search(found)
            pair = _tree(wanted, gold, number), None if failed else _tree(found, predicted, number)
        if pair is not None:
            yield pair


def _tree(line: str, path: StrPath, number: int) -> Sentence:
    if line.count("(") != line.count(")") or not line.strip():
        problem = "unbalanced brackets, or none; --evalb needs one whole tree on each line"
        raise UserError(problem, source_name(path), number)
    # The extra brackets let a line hold several trees.
    return parse_tree(Block([f"( {line} )"], source_name(path), number))


def score_lines(
    predicted: StrPath, gold: StrPath, parameters: StrPath, reader: Reader
) -> dict[str, float]:
    """As in EVALB, failed parses and sentences with other words are counted and left out."""
    scores, errors, skipped = BracketScores(read_settings(parameters)), 0, 0
    reader.say(f"conventions: {scores.settings}")
    for wanted, found in line_pairs(gold, predicted, reader):
        if found is None:
            skipped += 1
            continue
        try:
            scores.add(wanted, found)
        except UserError as error:
            errors += 1
            reader.say(f"left out: {error}")
    if not scores.sentences:
        raise UserError("no sentences to score", gold)
    return {**scores.percentages(), "errors": errors, "skipped": skipped + reader.skipped}
