"""Words and sentences, holding all that a CoNLL-U or bracket file says of them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tensorvine.errors import UserError

TOP_LABELS = ("", "TOP", "ROOT")
_OTHER_BRACKETS = {"-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
_UNSAFE_IN_BRACKETS = re.compile(r"[\s()\\]")


@dataclass(slots=True)
class Word:
    """The columns after ID. `head` counts from 1, with 0 for a root and None for unknown."""

    form: str
    lemma: str = "_"
    upos: str = "_"
    xpos: str = "_"
    feats: str = "_"
    head: int | None = None
    deprel: str = "_"
    deps: str = "_"
    misc: str = "_"


class Phrase(NamedTuple):
    """A constituent over the words `first` to `last`, counted from 0 and both included."""

    label: str
    first: int
    last: int


make_phrase = partial(tuple.__new__, Phrase)  # twice as fast as the constructor


@dataclass(slots=True)
class Sentence:
    words: list[Word]
    # The lines that are not words, as they were read: comments, multiword tokens and empty
    # nodes. Each comes with the number of words before it.
    other_lines: list[tuple[int, str]] = field(default_factory=list)
    source: str | None = field(default=None, compare=False)
    line: int | None = field(default=None, compare=False)
    # A phrase tree, in the order of its opening brackets. Its tags are the words' XPOS.
    phrases: list[Phrase] | None = None

    def __len__(self) -> int:
        return len(self.words)

    def _repr_svg_(self) -> str | None:
        return self._in_notebook("svg")

    def _repr_html_(self) -> str | None:
        return self._in_notebook("html")

    def _in_notebook(self, kind: str) -> str | None:
        from tensorvine.pictures.pages import for_notebook  # noqa: PLC0415  (it imports this)

        return for_notebook(self).get(kind)

    @property
    def forms(self) -> list[str]:
        return [word.form for word in self.words]

    @property
    def heads(self) -> list[int | None]:
        return [word.head for word in self.words]

    def known_heads(self) -> list[int]:
        """The heads of a sentence that must have them all."""
        heads = [word.head for word in self.words if word.head is not None]
        if len(heads) < len(self.words):
            raise self.error("HEAD is _, but a whole tree is needed here", self.heads.index(None))
        return heads

    def known_phrases(self) -> list[Phrase]:
        if self.phrases is None:
            raise self.error("a phrase tree is needed here, and the sentence has none")
        return self.phrases

    def with_phrases(self, tags: Iterable[str], phrases: list[Phrase] | None) -> "Sentence":
        """A copy with another phrase tree."""
        words = [
            Word(w.form, w.lemma, w.upos, tag, w.feats, w.head, w.deprel, w.deps, w.misc)
            for w, tag in zip(self.words, tags, strict=True)
        ]
        return Sentence(words, self.other_lines.copy(), self.source, self.line, phrases)

    def with_tree(self, heads: Sequence[int | None], deprels: Sequence[str]) -> "Sentence":
        """A copy with other heads and relations."""
        words = [
            Word(w.form, w.lemma, w.upos, w.xpos, w.feats, head, deprel, w.deps, w.misc)
            for w, head, deprel in zip(self.words, heads, deprels, strict=True)
        ]
        return self.with_words(words)

    def with_words(self, words: list[Word]) -> "Sentence":
        phrases = None if self.phrases is None else self.phrases.copy()
        return Sentence(words, self.other_lines.copy(), self.source, self.line, phrases)

    def error(self, problem: str, word: int = 0) -> UserError:
        """An error that points at the line of a word, counted from 0."""
        if self.line is None:
            return UserError(f"word {word + 1}: {problem}" if word else problem, self.source)
        if self.phrases is not None:
            return UserError(problem, self.source, self.line)
        others = sum(before <= word for before, _ in self.other_lines)
        return UserError(problem, self.source, self.line + word + others)

    def to_conllu(self) -> str:
        """The sentence's lines, and the blank one that ends it."""
        lines = [
            f"{number}\t{w.form}\t{w.lemma}\t{w.upos}\t{w.xpos}\t{w.feats}\t"
            f"{'_' if w.head is None else w.head}\t{w.deprel}\t{w.deps}\t{w.misc}"
            for number, w in enumerate(self.words, start=1)
        ]
        for index, line in enumerate(lines):
            broken = "\t\t" in line or "\n" in line or "\r" in line or line.endswith("\t")
            if broken or line.count("\t") != 9:
                raise self.error("a column is empty, or holds a tab or a line break", index)
        for before, line in reversed(self.other_lines):
            lines.insert(before, line)
        return "\n".join(lines) + "\n\n"

    def to_brackets(self) -> str:
        """The phrase tree on one line, under TOP."""
        leaves = [f"({escaped(word.xpos)} {escaped(word.form)})" for word in self.words]
        openings, closings = [""] * len(leaves), [0] * len(leaves)
        around = [Phrase("TOP", 0, len(leaves) - 1)]
        for phrase in self.known_phrases():
            label, first, last = phrase
            while len(around) > 1 and around[-1].last < first:
                around.pop()
            if not around[-1].first <= first <= last <= around[-1].last:
                raise self.error(f"{phrase} is out of order, or does not nest in {around[-1]}")
            around.append(phrase)
            openings[first] += f"({escaped(label)} "
            closings[last] += 1
        nodes = zip(openings, leaves, closings, strict=True)
        return f"(TOP {' '.join([start + leaf + ')' * ends for start, leaf, ends in nodes])})"


def escaped(text: str) -> str:
    """Text that stays one leaf or label, whoever reads it."""
    if text and not _UNSAFE_IN_BRACKETS.search(text):
        return text
    text = re.sub(r"\s", "_", text).replace("(", "-LRB-").replace(")", "-RRB-") or "_"
    # NLTK takes a backslash before a bracket for an escape.
    return text + " " * text.endswith("\\")


def unescaped(form: str) -> str:
    return form.replace("-LRB-", "(").replace("-RRB-", ")") if "RB-" in form else form


def normalised(form: str) -> str:
    """Brackets as themselves, however the treebank or the tokeniser spells them."""
    return _OTHER_BRACKETS.get(form) or unescaped(form) if "B-" in form else form
