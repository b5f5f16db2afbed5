"""The text behind a sentence: its tokens as they were written, and the comments that hold it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from tensorvine.treebank.sentences import DESCRIPTION, Sentence, has_space_after

_NEW_PARAGRAPH = re.compile(r"#\s*new(?:par|doc)\b")


class Token(NamedTuple):
    form: str
    space_after: bool
    words: tuple[str, ...] = ()  # of a multiword token only
    misspelt: bool = False  # its words, or it and the next token, were run together by mistake


def written_tokens(sentence: Sentence) -> list[Token]:
    multiword = {token.first: token for token in sentence.multiword_tokens()}
    tokens, end = [], 0
    for at, word in enumerate(sentence.words):
        if token := multiword.get(at):
            end = token.last + 1
            parts = sentence.words[at:end]
            forms, typo = tuple(p.form for p in parts), any("Typo=Yes" in p.feats for p in parts)
            tokens.append(Token(token.form, has_space_after(token.misc), forms, typo))
        elif at >= end:
            typo = "CorrectSpaceAfter=Yes" in word.misc
            tokens.append(Token(word.form, has_space_after(word.misc), (), typo))
    return tokens


def spelled(tokens: Iterable[Token]) -> str:
    """Join tokens into text, including any space after the last one."""
    return "".join([token.form + " " * token.space_after for token in tokens])


def starts_paragraph(sentence: Sentence) -> bool:
    return any(_NEW_PARAGRAPH.match(line) for _, line in sentence.other_lines)


def raw_text(sentences: Iterable[Sentence]) -> str:
    """Return a treebank's text, with a blank line between paragraphs."""
    return "".join(raw_pieces(sentences))


def raw_pieces(sentences: Iterable[Sentence]) -> Iterator[str]:
    """Stream what `raw_text` returns."""
    gap, has_begun = "", False
    for sentence in sentences:
        if has_begun and starts_paragraph(sentence):
            yield "\n\n"
            gap = ""
        text = gap + spelled(written_tokens(sentence))
        yield (content := text.rstrip())
        gap, has_begun = text[len(content) :], True
    yield "\n" * has_begun


def shared_start(one: str, other: str) -> int:
    """Count the characters of two strings' common prefix."""
    size = 0
    for ours, theirs in zip(one, other, strict=False):
        if ours != theirs:
            break
        size += 1
    return size


def described(sentence: Sentence, number: int) -> Sentence:
    """Add `# sent_id` and `# text` comments to a sentence that lacks them."""
    lines = sentence.other_lines
    known = {found[1] for _, line in lines if (found := DESCRIPTION.match(line))}
    if len(known) == 2:
        return sentence
    values = {"sent_id": number, "text": sentence.text}
    added = [(0, f"# {key} = {value}") for key, value in values.items() if key not in known]
    comments = sum(before == 0 and line.startswith("#") for before, line in lines)
    return replace(sentence, other_lines=[*lines[:comments], *added, *lines[comments:]])
