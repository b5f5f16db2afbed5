"""A treebank's tokens, and the rules that are learned from them by counting."""

import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress, pairwise
from operator import not_

import numpy as np

from tensorvine.tokenizer.characters import CASED, CASELESS, folded
from tensorvine.tokenizer.multiword import Rule, Words, learn_rules
from tensorvine.tokenizer.network import CUT, CUT_CASELESS, SPACES_IN_WORDS
from tensorvine.tokenizer.units import Cuts, find_units
from tensorvine.treebank import Sentence
from tensorvine.treebank.surface import starts_paragraph, written_tokens
from tensorvine.treebank.text import Passage

# A run of letters is offered to the network in parts if this share of its uses are cut so.
_SHARE_CUT = 0.2
# Below this share of the tokens, words with spaces and cuts between caseless letters are slips.
_SLIPS = 1e-4
_TOKENS_AT_ONCE = 50_000


class TokenizerExamples:
    def __init__(self) -> None:
        # An item for each token.
        self.forms: list[str] = []
        self._space_after: list[bool] = []
        self._multiword: list[bool] = []
        self._misspelt: list[int] = []  # the tokens that are split, or lack a space, by a typo
        # An item for each sentence.
        self.sentence_ends: list[int] = []
        self.opens_paragraph: list[bool] = []
        self._expansions: Counter[tuple[str, Words]] = Counter()

    def add(self, sentence: Sentence) -> None:
        tokens = [token for token in written_tokens(sentence) if token.form.strip()]
        for token in tokens:
            form, *words = map(_tidy, (token.form, *token.words))
            if token.misspelt:
                self._misspelt.append(len(self.forms))
            self.forms.append(sys.intern(form))
            self._space_after.append(token.space_after)
            self._multiword.append(bool(words))
            if words and all(words):
                self._expansions[folded(form), tuple(map(folded, words))] += 1
        if tokens:
            self.sentence_ends.append(len(self.forms))
            self.opens_paragraph.append(starts_paragraph(sentence))

    def add_text(self, passages: Iterable[Passage]) -> None:
        """Read unannotated text, in which abbreviations are to be counted."""
        for passage in passages:
            passage.check_encoding()

    def flags(self) -> tuple[list[bool], list[bool]]:
        """Return whether a space follows each token, and whether it is a multiword token.

        A typo that is more often a word in its own right, as "its" is, teaches no split.
        """
        spaces, multiword = self._space_after.copy(), self._multiword.copy()
        typos = {
            at: folded("".join(self.forms[at : at + 2 - multiword[at]])) for at in self._misspelt
        }
        lead = Counter(map(folded, compress(self.forms, map(not_, multiword))))
        lead.subtract(typos.values())
        for at, written in typos.items():
            if lead[written] > 0:
                spaces[at], multiword[at] = spaces[at] or not multiword[at], False
        return spaces, multiword

    def rules(self, earlier: Sequence[str] = ()) -> list[str]:
        """Learn what a `Tokenizer` needs beside its weights. No rule holds more than a token."""
        rules = [*learn_rules(self._expansions), *self._cuts()]
        if sum(" " in form for form in self.forms) > _SLIPS * len(self.forms):
            rules.append((SPACES_IN_WORDS,))
        return list(dict.fromkeys([*earlier, *map("\t".join, rules)]))

    def _cuts(self) -> list[Rule]:
        uses: Counter[str] = Counter()
        cut: Counter[Words] = Counter()
        caseless, (spaces, _) = 0, self.flags()
        for first in range(0, len(self.forms), _TOKENS_AT_ONCE):
            some = slice(first, first + _TOKENS_AT_ONCE)
            pairs = zip(self.forms[some], spaces[some], strict=True)
            written = [form + " " * space for form, space in pairs]
            units = find_units(["".join(written)], Cuts())
            text, kinds = folded(units.text), units.characters.kinds
            spans = list(zip(units.starts.tolist(), units.ends.tolist(), strict=True))
            uses.update(text[start:end] for start, end in spans)
            starts = np.cumsum(list(map(len, written)))[:-1]
            starts = starts[~np.isin(starts, units.starts)]
            caseless += int((kinds[starts] == CASELESS).sum())
            starts = starts[kinds[starts] == CASED]
            around = np.searchsorted(units.starts, starts) - 1
            for unit in np.unique(around).tolist():
                edges = spans[unit][0], *starts[around == unit].tolist(), spans[unit][1]
                cut[tuple(text[start:end] for start, end in pairwise(edges))] += 1
        # The commonest way to cut a run comes last, and so is the one that stays.
        ways = {"".join(parts): parts for parts, _ in reversed(cut.most_common())}
        runs = sorted(parts for run, parts in ways.items() if cut[parts] >= _SHARE_CUT * uses[run])
        rules: list[Rule] = [(CUT, *parts) for parts in runs]
        return [*rules, (CUT_CASELESS,)] if caseless > _SLIPS * len(self.forms) else rules


def _tidy(form: str) -> str:
    return unicodedata.normalize("NFC", " ".join(form.split()))
