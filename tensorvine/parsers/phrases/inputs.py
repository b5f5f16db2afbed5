"""Checks dependency parses, warns if they are unlike the model's, and turns them into numbers."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from tensorvine.charts.headed import ops
from tensorvine.charts.headed.rules import Grid
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.sentences import escaped
from tensorvine.treebank.transforms import find_cycle, lift_at_once

# Those of 40,000 ordinary words, or of one head with 300 dependents on each side.
MOST_CELLS = 100_000
UNKNOWN = 0
# A Penn tag for each of UD's, for input that has only those.
_PENN_TAGS = {
    **{"ADJ": "JJ", "ADP": "IN", "ADV": "RB", "AUX": "VBZ", "CCONJ": "CC", "DET": "DT"},
    **{"INTJ": "UH", "NOUN": "NN", "NUM": "CD", "PART": "TO", "PRON": "PRP", "PROPN": "NNP"},
    **{"PUNCT": ".", "SCONJ": "IN", "SYM": "SYM", "VERB": "VBD", "X": "FW"},
}
_UD = "the input is Universal Dependencies, but this model learned from head rules"
_UD_ADVICE = "a model trained with --set heads=FILE is more accurate"
REHEADED = f"{_UD}, so function words are made heads first; {_UD_ADVICE}"
NOT_REHEADED = f"{_UD}, so with rehead=false its trees will be poor; {_UD_ADVICE}"
DERIVED = "the input has phrase trees, so its dependencies are derived from them, by head rules"
_UNKNOWN = {
    "unknown_tags": "many of the input's tags, such as {!r}, are unknown to the model, which "
    "guesses from UPOS where it can; its trees will be poorer",
    "unknown_relations": "many of the input's relations, such as {!r}, are unknown to the model; "
    "it needs parses in the scheme of the heads file that it learned from",
}
# A few unknown ones are usual in any text, and are only counted.
_MANY = 0.2


def tag_of(word: Word) -> str:
    return word.upos if word.xpos == "_" else word.xpos


def check_parse(sentence: Sentence) -> None:
    size = len(sentence)
    for at, word in enumerate(sentence.words):
        if word.head is None or word.xpos == word.upos == "_":
            missing = "head" if word.head is None else "tag"
            advice = "parse it first, as in: tensorvine parse FILE | tensorvine parse --model DIR"
            problem = f"the input needs heads and tags, and {word.form[:20]!r} has no {missing}"
            raise sentence.error(f"{problem}; {advice}", at)
        if not (isinstance(word.head, int | np.integer) and 0 <= word.head <= size):
            raise sentence.error(f"expected a head from 0 to {size}, found {word.head!r}", at)
    heads = sentence.known_heads()
    if cycle := find_cycle(heads):
        raise sentence.error("the heads form a cycle", cycle[0] - 1)
    if may_be_too_big(sentence):
        check_size(sentence, heads)


def may_be_too_big(sentence: Sentence) -> bool:
    """The most cells are needed if the middle word heads all the others."""
    return (len(sentence) // 2 + 2) ** 2 + len(sentence) > MOST_CELLS


def check_size(sentence: Sentence, heads: list[int]) -> None:
    sides = Counter((head, word < head) for word, head in enumerate(lift_at_once(heads), start=1))
    cells = sum((sides[at, True] + 1) * (sides[at, False] + 1) for at in range(1, len(heads) + 1))
    if cells > MOST_CELLS:
        problem = f"this tree of {len(heads):,} words needs {cells:,} cells"
        raise sentence.error(f"{problem}, and the most is {MOST_CELLS:,}; split the sentence")


class Words(NamedTuple):
    """A batch's words as numbers, with its sentences laid end to end."""

    forms: Int[np.ndarray, " words"]
    tags: Int[np.ndarray, " words"]
    relations: Int[np.ndarray, " words"]


class Vocabulary:
    """Numbers count from 1, as 0 is for what is unknown."""

    def __init__(self, forms: list[str], tags: list[str], relations: list[str]) -> None:
        self.names = {"forms": forms, "tags": tags, "relations": relations}
        self.forms, self.tags, self.relations = (
            {name: number for number, name in enumerate(names, start=1)}
            for names in self.names.values()
        )
        self.sizes = [len(names) + 1 for names in self.names.values()]

    def relation(self, name: str) -> int:
        """An unknown subtype, such as obl:tmod, stands for its type."""
        return self.relations.get(name) or self.relations.get(name.partition(":")[0], UNKNOWN)

    def _guessed_tag(self, word: Word) -> int:
        mark = escaped(word.form) if word.upos == "PUNCT" else ""
        guesses = (word.upos, mark, _PENN_TAGS.get(word.upos, ""))
        return next(filter(None, map(self.tags.get, guesses)), UNKNOWN)

    def encode(self, sentences: Iterable[Sentence]) -> Words:
        words = [word for sentence in sentences for word in sentence.words]
        forms = _numbers(self.forms, [word.form.lower() for word in words])
        tags = _numbers(self.tags, [word.xpos for word in words])
        for at in (tags == UNKNOWN).nonzero()[0].tolist():
            tags[at] = self._guessed_tag(words[at])
        if not self.relations:
            return Words(forms, tags, np.zeros_like(tags))
        names = [word.deprel for word in words]
        return Words(forms, tags, _numbers({own: self.relation(own) for own in set(names)}, names))


def _numbers(table: dict[str, int], names: list[str]) -> Int[np.ndarray, " names"]:
    return np.fromiter(map(table.get, names, repeat(UNKNOWN)), np.int64, len(names))


def grid_of(trees: Sequence[Sequence[int]]) -> Grid:
    lengths = np.array([len(heads) for heads in trees])
    return ops.lay_out(np.fromiter(chain.from_iterable(trees), np.int64), lengths)


def cost(words: int) -> int:
    """Size batches at about 2,000 words, or fewer where one head could have a large grid."""
    return words * (100 + words)


class Mismatches:
    """Each warning is given once. `counts` gets the sentences with unknown tags and relations."""

    def __init__(self, vocabulary: Vocabulary, counts: Counter[str]) -> None:
        self._vocabulary, self._counts = vocabulary, counts
        self._warned: set[str] = set()
        self._words: Counter[str] = Counter()
        counts.update(dict.fromkeys(_UNKNOWN, 0))

    def warn(self, message: str, *details: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message.format(*details), stacklevel=1)

    def notice(self, sentences: list[Sentence]) -> None:
        vocabulary, words = self._vocabulary, [word for own in sentences for word in own.words]
        self._words["all"] += len(words)
        tags = {word.xpos for word in words} - vocabulary.tags.keys()
        if tags:
            unknown = [w for w in words if w.xpos in tags and w.upos not in vocabulary.tags]
            self._count("unknown_tags", sentences, unknown, tag_of)
        if vocabulary.relations:
            names = {own for own in {w.deprel for w in words} if not vocabulary.relation(own)}
            unknown = [word for word in words if word.deprel in names] if names else []
            self._count("unknown_relations", sentences, unknown, attrgetter("deprel"))

    def _count(
        self,
        kind: str,
        sentences: list[Sentence],
        unknown: list[Word],
        name: Callable[[Word], str],
    ) -> None:
        if unknown:
            ids = set(map(id, unknown))
            self._counts[kind] += sum(not ids.isdisjoint(map(id, own.words)) for own in sentences)
            self._words[kind] += len(unknown)
            if self._words[kind] > _MANY * self._words["all"]:
                self.warn(_UNKNOWN[kind], name(unknown[0])[:20])
