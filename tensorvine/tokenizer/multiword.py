"""Expands multiword tokens by rules, and learns the rules.

A rule is a pattern and its words, in which a star stands for the rest of the token: `*n't` gives
`*` and `n't`. Rules for whole tokens come first, and are kept only where the others are wrong.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from tensorvine.tokenizer.characters import MARK, folded, kind_of

WHOLE, ENDING, BEGINNING = "whole", "ending", "beginning"
_LONGEST_AFFIX = 8

Words = tuple[str, ...]
# The kind, the token or its affix, and the words. The star is implied by the kind.
Rule = tuple[str, ...]


class Expander:
    def __init__(self, rules: Iterable[Sequence[str]]) -> None:
        """The earliest rule that matches is used. Rules of other kinds never match."""
        self._rules: dict[tuple[str, ...], tuple[int, Rule]] = {}
        for rank, rule in enumerate(map(tuple, rules)):
            self._rules.setdefault(rule[:2], (rank, rule))

    def rule_for(self, plain: str) -> Rule | None:
        matches = [self._rules[key] for key in _patterns(plain) if key in self._rules]
        return min(matches)[1] if matches else None

    def __call__(self, token: str) -> Words:
        """The token's words, in its own case; or none, if no rule fits."""
        plain = folded(token)
        rule = self.rule_for(plain)
        if rule is None or " " in token:
            return ()
        words = _applied(rule, plain)
        if any(kind_of(word[0]) >= MARK for word in words):
            return ()
        if "".join(words) == plain:
            characters = iter(token)
            return tuple("".join([next(characters) for _ in word]) for word in words)
        if len(token) > 1 and token.isupper():
            words = tuple(word.upper() for word in words)
        elif shared := _shared(plain, words[0]):
            words = (token[:shared] + words[0][shared:], *words[1:])
        elif token[0].isupper():
            words = (words[0].capitalize(), *words[1:])
        return tuple(unicodedata.normalize("NFC", word) for word in words)


def learn_rules(seen: Mapping[tuple[str, Words], int]) -> list[Rule]:
    """From the counts of folded tokens with their words."""
    lexicon = dict(sorted(seen, key=lambda entry: (seen[entry], entry)))
    right = Counter(rule for entry in lexicon.items() for rule in _affix_rules(*entry))
    matched = Counter(pattern for token in lexicon for pattern in _patterns(token))
    # Each token counts once, as new tokens are like the rare ones. The most reliable rule leads.
    ranked = sorted(
        (rule for rule in right if right[rule] > 1),
        key=lambda rule: (-right[rule] / (matched[rule[:2]] + 1), rule),
    )
    expander = Expander(ranked)
    used, exceptions = set(), []
    for token, words in sorted(lexicon.items()):
        if (rule := expander.rule_for(token)) and _applied(rule, token) == words:
            used.add(rule)
        else:
            exceptions.append((WHOLE, token, *words))
    return [*exceptions, *(rule for rule in ranked if rule in used)]


def _patterns(token: str) -> Iterator[tuple[str, str]]:
    yield WHOLE, token
    for size in range(1, min(len(token), _LONGEST_AFFIX + 1)):
        yield ENDING, token[-size:]
        yield BEGINNING, token[:size]


def _affix_rules(token: str, words: Words) -> Iterator[Rule]:
    if 0 < (stem := _shared(token, words[0])) < len(token):
        yield ENDING, token[stem:], words[0][stem:], *words[1:]
    if 0 < (stem := _shared(token[::-1], words[-1][::-1])) < len(token):
        yield BEGINNING, token[:-stem], *words[:-1], words[-1][:-stem]


def _applied(rule: Rule, token: str) -> Words:
    kind, affix, *words = rule
    if kind == ENDING:
        words[0] = token.removesuffix(affix) + words[0]
    elif kind == BEGINNING:
        words[-1] += token.removeprefix(affix)
    return tuple(words)


def _shared(one: str, other: str) -> int:
    """How many characters they begin alike with."""
    pairs = enumerate(zip(one, other, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(one), len(other)))
