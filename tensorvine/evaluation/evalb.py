"""Scores two files as the EVALB program would: line by line, under its parameter file."""

import re
from collections.abc import Iterator
from itertools import zip_longest

from tensorvine.corpus.inputs import input_files
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.metrics.brackets import BracketScores, EvalbSettings
from tensorvine.treebank import Sentence
from tensorvine.treebank.blocks import Block, single_lines
from tensorvine.treebank.brackets import parse_tree
from tensorvine.treebank.files import StrPath, read_blocks, read_text

# These bear only on EVALB's messages and on its second summary, of short sentences.
_IGNORED = ("DEBUG", "MAX_ERROR", "CUTOFF_LEN", "DELETE_LABEL_FOR_LENGTH")
_LEAF = re.compile(r"[^\s()]\s+[^\s()]+\s*\)")


def read_settings(path: StrPath, encoding: str | None = None) -> EvalbSettings:
    labelled, deleted = True, set()
    equal: dict[str, dict[str, str]] = {"EQ_LABEL": {}, "EQ_WORD": {}}
    for number, line in enumerate(read_text(path, encoding).split("\n"), start=1):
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
    return EvalbSettings(
        labelled, frozenset(deleted), equal["EQ_LABEL"], equal["EQ_WORD"], gold_tags_decide=False
    )


def line_pairs(
    gold: StrPath, predicted: StrPath, reader: Reader
) -> Iterator[tuple[Sentence, Sentence | None]]:
    """Yield gold and predicted trees. A line with no tagged word is a failed parse, or None."""
    input_files([gold, predicted])
    files = (read_blocks(path, single_lines, reader.encoding) for path in (gold, predicted))
    for wanted, found in zip_longest(*files):
        if not any(block and block.lines[0].strip() for block in (wanted, found)):
            continue
        if not (wanted and found):
            shorter, extra = (predicted, wanted) if wanted else (gold, found)
            raise UserError(f"{shorter} ends before this line", extra.source, extra.line)
        pair = None
        with reader.reporter.skipping():
            found.check()
            pair = _tree(wanted), _tree(found) if _LEAF.search(found.lines[0]) else None
        if pair is not None:
            yield pair


def _tree(block: Block) -> Sentence:
    (line,) = block.lines
    if line.count("(") != line.count(")") or not line.strip():
        problem = "unbalanced brackets, or none; --evalb needs one whole tree on each line"
        raise UserError(problem, block.source, block.line)
    # The extra brackets let a line hold several trees.
    return parse_tree(block._replace(lines=[f"( {line} )"]))


def score_lines(
    predicted: StrPath, gold: StrPath, parameters: StrPath, reader: Reader
) -> dict[str, float]:
    """As in EVALB, failed parses and sentences with other words are counted and left out."""
    scores, errors, skipped = BracketScores(read_settings(parameters, reader.encoding)), 0, 0
    reader.reporter.say(f"conventions: {scores.settings}")
    for wanted, found in line_pairs(gold, predicted, reader):
        if found is None:
            skipped += 1
            continue
        try:
            scores.add(wanted, found)
        except UserError as error:
            errors += 1
            reader.reporter.say(f"left out: {error}")
    if not scores.sentences:
        raise UserError("no sentences to score", gold)
    return {**scores.percentages(), "errors": errors, "skipped": skipped + reader.reporter.skipped}
