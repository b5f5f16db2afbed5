"""Expands multiword tokens by rules, and learns the rules.

A rule is a pattern and its words, in which a star stands for the rest of the token: `*n't` gives
`*` and `n't`. Rules for whole tokens come first, and are kept only where the others are wrong.
"""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from tensorvine.tokenizer.characters import MARK, folded, kind_of
from tensorvine.treebank.surface import shared_start

WHOLE, ENDING, BEGINNING = "whole", "ending", "beginning"
_LONGEST_AFFIX, _MOST_STACKED = 8, 3
# An affix of letters alone must be split off this many different tokens, or this share of them.
_MANY_TOKENS, _LARGE_SHARE = 10, 0.25
# A rule that respells fewer tokens than this, nearly all to known words, is for those alone.
_CLOSED_CLASS, _KNOWN_SHARE = 60, 0.75

Words = tuple[str, ...]
# The kind, the token or its affix, and the words. The star is implied by the kind.
Rule = tuple[str, ...]


class Expander:
    def __init__(self, rules: Iterable[Sequence[str]]) -> None:
        """Rules of other kinds never match."""
        self._rules: dict[tuple[str, ...], tuple[int, Rule]] = {}
        for rank, rule in enumerate(map(tuple, rules)):
            self._rules.setdefault(rule[:2], (rank, rule))
        self._endings, self._beginnings = self.marked(ENDING), self.marked(BEGINNING)

    def matches(self, plain: str) -> list[Rule]:
        """List the longest fitting rule of each kind, in rule order. The first is the one used."""
        longest = {key[0]: self._rules[key] for key in _patterns(plain) if key in self._rules}
        rules = [rule for _, rule in sorted(longest.values())]
        # A hyphen shows where the words meet, so no word is to be made up elsewhere.
        return [rule for rule in rules if "-" not in plain or not _respells(rule)]

    def marked(self, kind: str) -> tuple[str, ...]:
        """List the affixes that are set off by a mark, as `n't` is, and so are plain to see."""
        affixes = (key[1] for key in self._rules if key[0] == kind)
        return tuple(own for own in affixes if not own.isalpha() and any(map(str.isalpha, own)))

    def has_marked_ending(self, token: str) -> bool:
        return folded(token).endswith(self._endings)

    def __call__(self, token: str) -> Words:
        """Expand a token into words in its own case, or into none if no rule fits."""
        words = self._once(token)
        # Contractions stack, as in "shouldn't've" and "qu'l'on".
        for _ in range(_MOST_STACKED if words else 0):
            if self.has_marked_ending(words[0]) and (inner := self._once(words[0])):
                words = *inner, *words[1:]
            elif folded(words[-1]).startswith(self._beginnings) and (
                inner := self._once(words[-1])
            ):
                words = *words[:-1], *inner
            else:
                break
        return words

    def _once(self, token: str) -> Words:
        plain = folded(token)
        rules = self.matches(plain)
        if not rules or " " in token:
            return ()
        words = _applied(rules[0], plain)
        if any(kind_of(word[0]) >= MARK for word in words):
            return ()
        if "".join(words) == plain:
            characters = iter(token)
            return tuple("".join([next(characters) for _ in word]) for word in words)
        if len(token) > 1 and token.isupper():
            words = tuple(word.upper() for word in words)
        elif shared := shared_start(plain, words[0]):
            words = (token[:shared] + words[0][shared:], *words[1:])
        elif token[0].isupper():
            words = (words[0].capitalize(), *words[1:])
        return tuple(unicodedata.normalize("NFC", word) for word in words)


def learn_rules(
    seen: Mapping[tuple[str, Words], int],
    unsplit: Collection[str] = (),
    typos: Collection[str] = (),
) -> list[Rule]:
    """Learn expansion rules from the counts of folded tokens with their words.

    `unsplit` has the tokens that are one word, and `typos` those that speak only for themselves.
    """
    lexicon = dict(sorted(seen, key=lambda entry: (seen[entry], entry)))
    # Each token counts once, as new tokens are like the rare ones. It votes for its widest rule.
    offered = [list(_affix_rules(*entry)) for entry in lexicon.items() if entry[0] not in typos]
    support = Counter(rule for rules in offered for rule in rules)
    votes = Counter(
        max(rules, key=lambda rule: (not rule[1].isalpha(), support[rule]))
        for rules in offered
        if rules
    )
    against = Counter(pattern for token in unsplit for pattern in _patterns(token))
    candidates = [
        rule
        for rule, count in votes.most_common()
        if count > 1
        and (
            not rule[1].isalpha()
            or count >= min(_MANY_TOKENS, _LARGE_SHARE * (count + against[rule[0], rule[1]]))
        )
    ]
    candidates = [rule for rule in candidates if not _is_closed(rule, lexicon, unsplit)]

    expander = Expander(candidates)
    outcomes = Counter(
        (rule, _applied(rule, token) == words)
        for token, words in lexicon.items()
        for rule in expander.matches(token)
    )
    reliability = {rule: outcomes[rule, True] / (outcomes[rule, False] + 1) for rule in candidates}
    ranked = sorted(filter(reliability.get, candidates), key=lambda rule: -reliability[rule])

    expander = Expander(ranked)
    exceptions = [
        (WHOLE, token, *words)
        for token, words in sorted(lexicon.items())
        if [_applied(rule, token) for rule in expander.matches(token)[:1]] != [words]
        # One split is no evidence against a word of letters that also stands whole.
        and (seen[token, words] > 1 or token not in unsplit or not token.isalpha())
    ]
    return [*exceptions, *ranked]


def supported_rules(
    rules: Sequence[Rule], seen: Collection[tuple[str, Words]], unsplit: Collection[str]
) -> list[Rule]:
    """Drop the rules that typos may have taught, unless these tokens bear them out."""
    unmarked = {
        (kind, "".join(filter(str.isalpha, affix)))
        for kind, affix, *_ in (rule for rule in rules if rule[0] in (ENDING, BEGINNING))
        if not affix.isalpha()
    }
    split = {token for token, _ in seen}

    def is_kept(rule: Rule) -> bool:
        if rule[0] == WHOLE:
            return rule[1] in split or rule[1] not in unsplit
        if rule[0] not in (ENDING, BEGINNING) or not rule[1].isalpha() or _respells(rule):
            return True
        # What the tokens do bear out is learned anew. "nt" is only "n't" without its mark.
        return len(rule[1]) > 1 and rule[:2] in unmarked

    return list(filter(is_kept, rules))


def _respells(rule: Rule) -> bool:
    """Tell whether an affix of letters stands for other letters, as "d" does for "de"."""
    return rule[0] != WHOLE and rule[1].isalpha() and "".join(rule[2:]) != rule[1]


def _is_closed(rule: Rule, lexicon: Mapping[str, Words], known: Collection[str]) -> bool:
    if not _respells(rule):
        return False
    stems = [
        words[0 if rule[0] == ENDING else -1]
        for token, words in lexicon.items()
        if _applied(rule, token) == words
    ]
    share = sum(stem in known for stem in stems) / max(1, len(stems))
    return len(stems) < _CLOSED_CLASS and share >= _KNOWN_SHARE


def _patterns(token: str) -> Iterator[tuple[str, str]]:
    yield WHOLE, token
    for size in range(1, min(len(token), _LONGEST_AFFIX + 1)):
        yield ENDING, token[-size:]
        yield BEGINNING, token[:size]


def _affix_rules(token: str, words: Words) -> Iterator[Rule]:
    if 0 < (stem := shared_start(token, words[0])) < len(token):
        yield ENDING, token[stem:], words[0][stem:], *words[1:]
    if 0 < (stem := shared_start(token[::-1], words[-1][::-1])) < len(token):
        yield BEGINNING, token[:-stem], *words[:-1], words[-1][:-stem]


def _applied(rule: Rule, token: str) -> Words:
    kind, affix, *words = rule
    if kind == ENDING:
        words[0] = token.removesuffix(affix) + words[0]
    elif kind == BEGINNING:
        words[-1] += token.removeprefix(affix)
    return tuple(words)
