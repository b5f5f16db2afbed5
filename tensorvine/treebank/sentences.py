"""Words and sentences, holding all that a CoNLL-U file says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tensorvine.errors import UserError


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


@dataclass(slots=True)
class Sentence:
    words: list[Word]
    # The lines that are not words, as they were read: comments, multiword tokens and empty
    # nodes. Each comes with the number of words before it.
    other_lines: list[tuple[int, str]] = field(default_factory=list)
    source: str | None = field(default=None, compare=False)
    line: int | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.words)

    @property
    def heads(self) -> list[int | None]:
        return [word.head for word in self.words]

    def known_heads(self) -> list[int]:
        """The heads of a sentence that must have them all."""
        heads = [word.head for word in self.words if word.head is not None]
        if len(heads) < len(self.words):
            raise self.error("HEAD is _, but a whole tree is needed here", self.heads.index(None))
        return heads

    def with_tree(self, heads: Sequence[int | None], deprels: Sequence[str]) -> "Sentence":
        """A copy with other heads and relations."""
        words = [
            Word(w.form, w.lemma, w.upos, w.xpos, w.feats, head, deprel, w.deps, w.misc)
            for w, head, deprel in zip(self.words, heads, deprels, strict=True)
        ]
        return Sentence(words, self.other_lines.copy(), self.source, self.line)

    def error(self, problem: str, word: int = 0) -> UserError:
        """An error that points at the line of a word, counted from 0."""
        if self.line is None:
            return UserError(f"word {word + 1}: {problem}" if word else problem, self.source)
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
