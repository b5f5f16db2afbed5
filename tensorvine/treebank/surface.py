"""The text behind a sentence: its tokens as they were written, and the comments that hold it."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from tensorvine.treebank.sentences import Sentence

_NEW_PARAGRAPH = re.compile(r"#\s*new(?:par|doc)\b")
_DESCRIPTION = re.compile(r"#\s*(sent_id|text)\s*=")
_MULTIWORD = re.compile(r"[0-9]+-([0-9]+)\t([^\t]*)\t")


class Token(NamedTuple):
    form: str
    space_after: bool
    words: tuple[str, ...] = ()  # of a multiword token only
    misspelt: bool = False  # its words, or it and the next token, were run together by mistake


def written_tokens(sentence: Sentence) -> list[Token]:
    multiword = {
        before: row for before, line in sentence.other_lines if (row := _MULTIWORD.match(line))
    }
    tokens, end = [], 0
    for at, word in enumerate(sentence.words):
        if row := multiword.get(at):
            end, misc = int(row[1]), row.string.rpartition("\t")[2]
            parts = sentence.words[at:end]
            typo = any("Typo=Yes" in part.feats for part in parts)
            tokens.append(Token(row[2], _space_after(misc), tuple(p.form for p in parts), typo))
        elif at >= end:
            typo = "CorrectSpaceAfter=Yes" in word.misc
            tokens.append(Token(word.form, _space_after(word.misc), (), typo))
    return tokens


def _space_after(misc: str) -> bool:
    return misc == "_" or "SpaceAfter=No" not in misc.split("|")


def spelled(tokens: Iterable[Token]) -> str:
    """Join tokens into text, including any space after the last one."""
    return "".join([token.form + " " * token.space_after for token in tokens])


def starts_paragraph(sentence: Sentence) -> bool:
    return any(_NEW_PARAGRAPH.match(line) for _, line in sentence.other_lines)


def raw_text(sentences: Iterable[Sentence]) -> str:
    """Return a treebank's text, with a blank line between paragraphs."""
    paragraphs: list[list[str]] = []
    for sentence in sentences:
        if not paragraphs or starts_paragraph(sentence):
            paragraphs.append([])
        paragraphs[-1].append(spelled(written_tokens(sentence)))
    return "\n".join("".join(paragraph).rstrip() + "\n" for paragraph in paragraphs)


def _text(sentence: Sentence) -> str:
    # Most sentences have no multiword token, and are quicker to spell without `Token`s.
    if any(_MULTIWORD.match(line) for _, line in sentence.other_lines):
        return spelled(written_tokens(sentence))
    return "".join([word.form + " " * _space_after(word.misc) for word in sentence.words])


def described(sentence: Sentence, number: int) -> Sentence:
    """Add `# sent_id` and `# text` comments to a sentence that lacks them."""
    lines = sentence.other_lines
    known = {found[1] for _, line in lines if (found := _DESCRIPTION.match(line))}
    if len(known) == 2:
        return sentence
    values = {"sent_id": number, "text": _text(sentence).strip()}
    added = [(0, f"# {key} = {value}") for key, value in values.items() if key not in known]
    comments = sum(before == 0 and line.startswith("#") for before, line in lines)
    return replace(sentence, other_lines=[*lines[:comments], *added, *lines[comments:]])
