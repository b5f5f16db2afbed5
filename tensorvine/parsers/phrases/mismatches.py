"""Tells the user when the input follows other conventions than the model learned from."""

import warnings
from collections import Counter
from collections.abc import Callable
from operator import attrgetter

from tensorvine.parsers.phrases.inputs import Vocabulary, tag_of
from tensorvine.treebank import Sentence, Word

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
# A few strangers are usual in any text, and are only counted.
_MANY = 0.2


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
            strangers = [w for w in words if w.xpos in tags and w.upos not in vocabulary.tags]
            self._count("unknown_tags", sentences, strangers, tag_of)
        if vocabulary.relations:
            names = {own for own in {w.deprel for w in words} if not vocabulary.relation(own)}
            strangers = [word for word in words if word.deprel in names] if names else []
            self._count("unknown_relations", sentences, strangers, attrgetter("deprel"))

    def _count(
        self,
        kind: str,
        sentences: list[Sentence],
        strangers: list[Word],
        name: Callable[[Word], str],
    ) -> None:
        if strangers:
            ids = set(map(id, strangers))
            self._counts[kind] += sum(not ids.isdisjoint(map(id, own.words)) for own in sentences)
            self._words[kind] += len(strangers)
            if self._words[kind] > _MANY * self._words["all"]:
                self.warn(_UNKNOWN[kind], name(strangers[0])[:20])
