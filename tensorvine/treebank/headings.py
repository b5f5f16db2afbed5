"""The comments with which `parse` says where a sentence came from, and gives its phrase tree."""

import re
from dataclasses import replace

from tensorvine.treebank.documents import newdoc_comment
from tensorvine.treebank.sentences import Sentence

_NAMED_DOCUMENT, _DOCUMENT = re.compile(r"#\s*newdoc\s+id\s*=\s*\S"), re.compile(r"#\s*newdoc\b")
_FILE, _CONSTITUENCY = re.compile(r"#\s*source_file\s*="), re.compile(r"#\s*constituency\s*=")
_COLUMNS, _PARAGRAPH = re.compile(r"#\s*global\.columns"), re.compile(r"# newpar$")


def opening_file(sentence: Sentence, path: str) -> Sentence:
    """Head a file's first sentence with its path. A document that has an id keeps it."""
    lines = sentence.other_lines
    if named := [at for at, (_, line) in enumerate(lines) if _NAMED_DOCUMENT.match(line)]:
        known = any(_FILE.match(line) for _, line in lines)
        return sentence if known else _with(sentence, named[-1] + 1, _file_comment(path))
    # CoNLL-U Plus wants its header on the first line.
    place = int(bool(lines and _COLUMNS.match(lines[0][1])))
    return _with(_without(sentence, _DOCUMENT), place, newdoc_comment(path))


def opening_record(sentence: Sentence, record_id: object, path: str | None) -> Sentence:
    return _with(sentence, 0, newdoc_comment(record_id), *([_file_comment(path)] if path else []))


def inside_paragraph(sentence: Sentence) -> Sentence:
    return _without(sentence, _PARAGRAPH)


def with_constituency(sentence: Sentence) -> Sentence:
    """Put the phrase tree into a comment, under the key that Stanza gives it."""
    sentence = _without(sentence, _CONSTITUENCY)
    place = sum(not before and line.startswith("#") for before, line in sentence.other_lines)
    return _with(sentence, place, f"# constituency = {sentence.to_brackets()}")


def _file_comment(path: str) -> str:
    return newdoc_comment(path).replace("newdoc id", "source_file", 1)


def _with(sentence: Sentence, place: int, *comments: str) -> Sentence:
    lines = sentence.other_lines.copy()
    lines[place:place] = [(0, comment) for comment in comments]
    return replace(sentence, other_lines=lines)


def _without(sentence: Sentence, comment: re.Pattern[str]) -> Sentence:
    lines = [own for own in sentence.other_lines if not comment.match(own[1])]
    return replace(sentence, other_lines=lines)
