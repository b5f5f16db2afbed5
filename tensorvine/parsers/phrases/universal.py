"""Moves the heads of a Universal Dependencies tree to about where the head rules would put them.

UD hangs prepositions, auxiliaries, copulas and complementisers from content words. The rules make
them heads, and a model that learned from the rules has seen nothing else.
"""

from itertools import pairwise

from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.transforms import depth_first, lift_at_once

# The relations that this file acts on. A scheme with function words as heads has few of them.
_SIGNS = frozenset({"case", "cop", "aux", "aux:pass", "mark", "flat", "cc", "acl:relcl"})
_FUNCTIONS = frozenset({"case", "mark", "aux", "cop"})
_WH_TAGS = frozenset({"WDT", "WP", "WRB"})
_SEPARATORS = frozenset(",;:")
_SUBJECTS = frozenset({"nsubj", "csubj", "expl"})
# What stands beside a copula's predicate, and is not part of it.
_OF_A_CLAUSE = _SUBJECTS | {"advcl", "parataxis", "obl", "discourse"}


def is_universal(sentence: Sentence) -> bool:
    return not _SIGNS.isdisjoint([word.deprel for word in sentence.words])


def function_heads(sentence: Sentence) -> list[int]:
    """Make function words heads. The result is a tree, but its arcs may cross."""
    return _Tree(sentence).reheaded()


class _Tree:
    """Words count from 1."""

    def __init__(self, sentence: Sentence) -> None:
        self._words = [Word(""), *sentence.words]
        self._heads = [0, *lift_at_once(sentence.known_heads())]
        self._relations = [word.deprel.partition(":")[0] for word in self._words]
        self._old_heads = self._heads.copy()
        self._raise_separators()
        self._dependents: list[list[int]] = [[] for _ in self._heads]
        for word, head in enumerate(self._heads[1:], start=1):
            self._dependents[head].append(word)

    def _raise_separators(self) -> None:
        """Commas and conjunctions stand between two phrases, and UD puts them inside one."""
        heads = self._old_heads
        raised = {
            word
            for word, own in enumerate(self._words)
            if self._relations[word] == "cc" or own.form in _SEPARATORS
        }
        first, last = list(range(len(heads))), list(range(len(heads)))
        for word, head in enumerate(heads):
            if word not in raised:
                first[head], last[head] = min(first[head], word), max(last[head], word)
        for word in raised:
            head = heads[word]
            if heads[head] and not first[head] < word < last[head]:
                self._heads[word] = heads[head]

    def reheaded(self) -> list[int]:
        promoted: set[int] = set()
        for word in depth_first(self._heads[1:]):
            if word not in promoted and self._dependents[word]:
                chain = self._chain(word)
                promoted.update(chain)
                top = self._heads[word]
                self._share_dependents(word, chain)
                for head, dependent in pairwise([top, *chain, word]):
                    self._heads[dependent] = head
        return self._heads[1:]

    def _chain(self, word: int) -> list[int]:
        """List the dependents that are to go above a word, from the highest."""
        relations, own = self._relations, self._dependents[word]
        before = [
            at
            for at in own
            if at < word and (relations[at] in _FUNCTIONS or self._opens_clause(at, word))
        ]
        # A possessive heads its phrase, and so does a name's last word.
        after = [at for at in own if at > word and relations[at] in ("case", "flat")]
        return before + after[-1:]

    def _opens_clause(self, word: int, head: int) -> bool:
        return self._words[word].xpos in _WH_TAGS and self._relations[head] != "root"

    def _is_verbal(self, word: int) -> bool:
        relation, form = self._relations[word], self._words[word].form
        return relation in ("aux", "cop") or (relation == "mark" and form.lower() == "to")

    def _share_dependents(self, word: int, chain: list[int]) -> None:
        if not chain:
            return
        relations, members = self._relations, set(chain)
        content = max(word, chain[-1])
        before = [at for at in chain if at < word]
        verbs = [at for at in before if self._is_verbal(at)]
        copula = any(relations[at] == "cop" for at in verbs)
        passed, owner = 0, content
        for at in self._dependents[word]:
            if at in members:
                passed += 1
            elif at < word:
                following = before[passed] if passed < len(before) else content
                inside = following == content and (copula or not verbs)
                inside &= relations[at] not in _OF_A_CLAUSE and self._words[at].form != "not"
                after_verb = passed and self._is_verbal(before[passed - 1])
                self._heads[at] = before[passed - 1] if after_verb and not inside else following
            else:
                # Once a dependent has left the word's phrase, so have those beyond it.
                if verbs and self._joins_clause(at):
                    owner = verbs[0]
                elif copula and owner == content and relations[at] in _OF_A_CLAUSE - {"obl"}:
                    owner = verbs[-1]
                self._heads[at] = owner

    def _joins_clause(self, word: int) -> bool:
        """Tell whether a word ends the sentence, or heads or conjoins another clause."""
        relations = self._relations
        if relations[word] == "cc":
            word = self._old_heads[word]
        if relations[word] == "conj":
            return any(relations[at] in _SUBJECTS | {"aux", "cop"} for at in self._dependents[word])
        return relations[word] == "parataxis" or self._words[word].form in (".", "?", "!", ";")
