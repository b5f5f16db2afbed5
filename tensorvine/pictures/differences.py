"""Finds where a parse differs from the gold one. A _ in the gold is never a difference."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from tensorvine.metrics.attachment import check_same_words
from tensorvine.treebank import Phrase, Sentence, Word
from tensorvine.treebank.phrases import plain_label
from tensorvine.treebank.sentences import normalised


def check_comparable(sentence: Sentence, gold: Sentence) -> None:
    check_same_words(_respelt(gold), _respelt(sentence))
    has_phrases = sentence.phrases is not None or gold.phrases is not None
    if has_phrases and all(head is None for head in gold.heads):
        gold.known_phrases()
        sentence.known_phrases()


def _respelt(sentence: Sentence) -> Sentence:
    """Undo the ways in which a bracket file spells brackets and spaces."""
    if sentence.phrases is None:
        return sentence
    forms = [normalised("_".join(form.split())) for form in sentence.forms]
    return replace(sentence, words=list(map(Word, forms)))


def wrong_head(word: Word, gold: Word) -> bool:
    return gold.head is not None and word.head != gold.head


def wrong_arc(word: Word, gold: Word) -> bool:
    """Judge the arc as LAS does, so that a relation's subtype does not matter."""
    found, wanted = (each.deprel.partition(":")[0] for each in (word, gold))
    return wrong_head(word, gold) or (gold.head is not None and wanted not in ("_", found))


def corrected_tags(tags: Sequence[str], gold: Sequence[str]) -> dict[int, str]:
    """Map each word whose tag is wrong to its gold tag."""
    pairs = enumerate(zip(tags, gold, strict=True))
    return {word: wanted for word, (found, wanted) in pairs if wanted not in ("_", found)}


def unmatched(phrases: Sequence[Phrase], others: Sequence[Phrase]) -> set[int]:
    """Return the indices of the phrases that `others` lacks. Function tags do not matter."""
    spare = Counter((plain_label(label), first, last) for label, first, last in others)
    lacking = set()
    for place, (label, first, last) in enumerate(phrases):
        spare[key := (plain_label(label), first, last)] -= 1
        if spare[key] < 0:
            lacking.add(place)
    return lacking
