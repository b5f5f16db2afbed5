"""The comments with which `parse` says where a sentence came from, and gives its phrase tree."""

import re
from dataclasses import replace

from tensorvine.treebank.documents import NEW_DOCUMENT, newdoc_comment, opening_document, read_id
from tensorvine.treebank.sentences import Sentence

_FILE, _CONSTITUENCY = re.compile(r"#\s*source_file\s*="), re.compile(r"#\s*constituency\s*=")
_PARAGRAPH = re.compile(r"# newpar$")


def opening_file(sentence: Sentence, path: str) -> Sentence:
    """Head a file's first sentence with its path. A document that has an id keeps it."""
    lines = sentence.other_lines
    marks = (NEW_DOCUMENT.match(line) for _, line in lines)
    if named := [at for at, mark in enumerate(marks) if mark and read_id(mark[1]) is not None]:
        known = any(_FILE.match(line) for _, line in lines)
        return sentence if known else _with(sentence, named[-1] + 1, _file_comment(path))
    return opening_document(sentence, path)


def opening_record(sentence: Sentence, record_id: object, path: str | None) -> Sentence:
    return opening_document(sentence, record_id, *([_file_comment(path)] if path else []))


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
