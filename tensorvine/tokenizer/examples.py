"""A treebank's tokens, and the rules that are learned from them by counting."""

import string
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, pairwise
from operator import not_

import numpy as np

from tensorvine.tokenizer.characters import CASED, CASELESS, Indices, folded
from tensorvine.tokenizer.lexicon import (
    ABBREVIATION,
    KINDS,
    SPEECH_WORDS,
    WordClasses,
    WordCounts,
    lexicon_rules,
)
from tensorvine.tokenizer.multiword import WHOLE, Rule, Words, learn_rules, supported_rules
from tensorvine.tokenizer.network import (
    CUT,
    CUT_CASELESS,
    CUT_SHAPES,
    MARKS,
    MEASURES,
    PERIODS,
    SPACES_IN_WORDS,
)
from tensorvine.tokenizer.shapes import Shapes, shapes_of
from tensorvine.tokenizer.units import Cuts, Units, find_units
from tensorvine.treebank import Sentence
from tensorvine.treebank.surface import starts_paragraph, written_tokens
from tensorvine.treebank.text import Passage

# A run of letters is offered to the network in parts if this share of its uses are cut so.
_SHARE_CUT = 0.2
# Below this share of the tokens, words with spaces and cuts between caseless letters are slips.
_SLIPS = 1e-4
# A typo is split only if it was seen this often, and this many times as often as the same word.
_FEWEST_TYPOS, _TYPOS_FOR_A_WORD = 3, 4
# A typo is a word if plain text has it this often, and this many times as often as other typos.
_FEWEST_IN_TEXT, _TIMES_IN_TEXT = 10, 10
# A rarer mark is better read as its kin.
_FEWEST_MARKS = 3
_LISTS = (MARKS, MEASURES, CUT_SHAPES, SPEECH_WORDS)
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
        self._slips: Counter[tuple[str, Words]] = Counter()  # the expansions that mend typos
        self._word_counts, self._counted = WordCounts(), 0
        self._in_text: Counter[str] = Counter()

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
                counts = self._slips if token.misspelt and form.isalpha() else self._expansions
                counts[folded(form), tuple(map(folded, words))] += 1
        if tokens:
            self.sentence_ends.append(len(self.forms))
            self.opens_paragraph.append(starts_paragraph(sentence))

    def add_text(self, passages: Iterable[Passage]) -> None:
        """Count the words of unannotated text, to learn its abbreviations and its names."""
        for passage in passages:
            passage.check_encoding()
            self._word_counts.add(passage.text)
        self._in_text = self._word_counts.uses.copy()

    def flags(self) -> tuple[list[bool], list[bool]]:
        """Return whether a space follows each token, and whether it is a multiword token.

        A typo teaches no split if it is rare, or is also a word in its own right, as "its" is.
        """
        spaces, multiword = self._space_after.copy(), self._multiword.copy()
        typos, doubted = self._typos()
        for at, written in typos.items():
            if written in doubted:
                spaces[at], multiword[at] = spaces[at] or not multiword[at], False
        return spaces, multiword

    def split_typos(self) -> list[str]:
        """List each use of a run of letters that is taught as a multiword token by a typo."""
        typos, doubted = self._typos()
        split = (own for at, own in typos.items() if self._multiword[at] and own not in doubted)
        meant = {token for token, _ in self._expansions}
        return [own for own in split if own not in meant]

    def _typos(self) -> tuple[dict[int, str], set[str]]:
        """Return each typo as it was written, and those of them that are to teach nothing."""
        typos = {
            at: folded("".join(self.forms[at : at + 2 - self._multiword[at]]))
            for at in self._misspelt
        }
        # A mark shows where the parts meet, so splitting there harms no word.
        typos = {at: own for at, own in typos.items() if own.isalpha() or not self._multiword[at]}
        words, counts, in_text = self._unsplit(), Counter(typos.values()), self._in_text
        # Careless text has all the typos, so a word must stand out from them.
        rates = [(in_text[own] + 1) / n for own, n in counts.items() if n >= _FEWEST_TYPOS]
        usual = np.median(rates) if len(rates) > 2 else 0
        return typos, {
            written
            for written, count in counts.items()
            if count < _TYPOS_FOR_A_WORD * words[written]
            or (count < _FEWEST_TYPOS and written.isalpha())
            or in_text[written] >= max(_FEWEST_IN_TEXT, _TIMES_IN_TEXT * usual * count)
        }

    def _unsplit(self) -> Counter[str]:
        return Counter(map(folded, compress(self.forms, map(not_, self._multiword))))

    def rules(self, earlier: Sequence[str] = ()) -> list[str]:
        """Learn what a `Tokenizer` needs beside its weights. No rule holds a sequence of tokens.

        `earlier` has the rules of a tokenizer that is to be fine-tuned, which are kept, but for
        those that it may have learned from typos before such rules were doubted.
        """
        old = [tuple(rule.split("\t")) for rule in earlier]
        if predates := bool(old) and not any(rule[0] in _LISTS for rule in old):
            old = supported_rules(old, self._expansions, self._unsplit())
            old = [rule for rule in old if rule[0] != CUT]
        _, doubted = self._typos()
        slips = Counter({own: count for own, count in self._slips.items() if own[0] not in doubted})
        typos = {token for token, _ in slips} - {token for token, _ in self._expansions}
        rules = [*learn_rules(self._meant() + slips, self._unsplit(), typos), *self._cuts()]
        if sum(" " in form for form in self.forms) > _SLIPS * len(self.forms):
            rules.append((SPACES_IN_WORDS,))
        rules += [self._marks(), *self._shapes(), *lexicon_rules(self._classes(WordClasses(old)))]
        rules.append((SPEECH_WORDS, *sorted(self._word_counts.speech_words())))
        return ["\t".join(rule) for rule in _merged(old, rules, predates=predates)]

    def _meant(self) -> Counter[tuple[str, Words]]:
        """Where runs of letters are seldom split, a rare split of a common word is a slip."""
        runs = {own: count for own, count in self._expansions.items() if own[0].isalpha()}
        if sum(runs.values()) > 30 * _SLIPS * len(self.forms):
            return self._expansions
        return self._expansions - Counter(
            {
                own: count
                for own, count in runs.items()
                if count < _FEWEST_TYPOS and self._in_text[own[0]] >= _TIMES_IN_TEXT * count
            }
        )

    def _marks(self) -> Rule:
        counts = Counter(folded("".join(self.forms)))
        fewest = _FEWEST_MARKS if len(self.forms) > 5000 else 1
        return MARKS, *sorted(
            own for own in counts if counts[own] >= fewest and not own.isalnum() and own != " "
        )

    def _classes(self, earlier: WordClasses) -> dict[str, int]:
        for start, end in pairwise([0, *self.sentence_ends]):
            if start >= self._counted:
                pairs = zip(self.forms[start:end], self._space_after[start:end], strict=True)
                self._word_counts.add("".join([form + " " * space for form, space in pairs]))
        self._counted = len(self.forms)
        annotated = Counter(form[:-1] for form in self.forms if form.endswith("."))
        classes = self._word_counts.classes(annotated)
        # The earlier classes were counted in more text, as a rule.
        return (
            classes
            | earlier.words
            | {
                w: own
                for w, own in classes.items()
                if own >= ABBREVIATION > earlier.words.get(w, 0)
            }
        )

    def _stretches(self) -> Iterator[tuple[Units, Indices]]:
        """Yield the units of the treebank's text, and where its tokens start."""
        spaces, _ = self.flags()
        for first in range(0, len(self.forms), _TOKENS_AT_ONCE):
            some = slice(first, first + _TOKENS_AT_ONCE)
            pairs = zip(self.forms[some], spaces[some], strict=True)
            written = [form + " " * space for form, space in pairs]
            yield find_units(["".join(written)], Cuts()), np.cumsum(list(map(len, written)))[:-1]

    def _shapes(self) -> list[Rule]:
        """Find the shapes that the treebank cuts, and the letters that it cuts off numbers."""
        cut, whole = np.zeros((2, len(Shapes._fields)), int)
        measures: Counter[tuple[str, bool]] = Counter()
        for units, starts in self._stretches():
            closes, shapes = np.isin(units.ends, starts), shapes_of(units)
            cut += (np.array(shapes) & closes).sum(1)
            whole += (np.array(shapes) & ~closes).sum(1)
            for at in np.flatnonzero(shapes.measures).tolist():
                measures[folded(units.form(at + 1)), bool(closes[at])] += 1
        parted = (own for own, _ in measures if measures[own, True] > measures[own, False] / 4)
        shapes_cut = compress(Shapes._fields[:-1], cut > np.maximum(0.75 * whole, 4))
        return [
            (CUT_SHAPES, *shapes_cut, *[PERIODS] * self._cuts_periods()),
            (MEASURES, *sorted(set(parted))),
        ]

    def _cuts_periods(self) -> bool:
        """Tell whether a period after a word and inside a sentence is mostly a token by itself."""
        forms, spaces, ends, lead = self.forms, self._space_after, set(self.sentence_ends), 0
        for at, form in enumerate(forms):
            if form[-1] == "." and spaces[at] and at + 1 not in ends:
                if form == ".":
                    lead += (
                        forms[at - 1].isalpha() and not spaces[at - 1] and forms[at + 1].isalnum()
                    )
                else:
                    lead -= form[-2].isalpha()
        return lead > 2

    def _cuts(self) -> list[Rule]:
        uses: Counter[str] = Counter()
        cut: Counter[Words] = Counter()
        caseless = 0
        for units, starts in self._stretches():
            text, kinds = folded(units.text), units.characters.kinds
            spans = list(zip(units.starts.tolist(), units.ends.tolist(), strict=True))
            uses.update(text[start:end] for start, end in spans)
            opens = np.isin(units.starts, starts)
            starts = starts[~np.isin(starts, units.starts)]
            caseless += int((kinds[starts] == CASELESS).sum())
            starts = starts[kinds[starts] == CASED]
            around = np.searchsorted(units.starts, starts) - 1
            for unit in np.unique(around).tolist():
                if unit and not opens[unit] and text[spans[unit][0] - 1] == "'":
                    continue  # "I'm|a" says nothing of "ma"
                edges = spans[unit][0], *starts[around == unit].tolist(), spans[unit][1]
                cut[tuple(text[start:end] for start, end in pairwise(edges))] += 1
        # The commonest way to cut a run comes last, and so is the one that stays.
        ways = {"".join(parts): parts for parts, _ in reversed(cut.most_common())}
        # A few cuts are slips, unless the treebank makes many.
        fewest = 1 if cut.total() > 10 * _SLIPS * len(self.forms) else _FEWEST_TYPOS
        runs = (
            parts
            for run, parts in ways.items()
            if cut[parts] >= max(fewest, _SHARE_CUT * uses[run])
            and (fewest == 1 or self._in_text[run] < _FEWEST_IN_TEXT * cut[parts])
        )
        rules: list[Rule] = [(CUT, *parts) for parts in sorted(runs)]
        return [*rules, (CUT_CASELESS,)] if caseless > _SLIPS * len(self.forms) else rules


def _merged(old: list[Rule], new: list[Rule], *, predates: bool) -> list[Rule]:
    """Of two rules for one token or affix the first is used, and of two cuts the last."""
    lists = {rule[0]: rule[1:] for rule in old if rule[0] in _LISTS}
    rules = [rule for rule in new if rule[0] == WHOLE]
    rules += [rule for rule in old if rule[0] not in (*_LISTS, *KINDS)]
    if predates:
        # Older rules list nothing. Their network is left to decide on measures, and on ASCII marks.
        lists, new = {MARKS: tuple(string.punctuation)}, [own for own in new if own[0] != MEASURES]
    for kind, *items in new:
        rules.append((kind, *(sorted({*items, *lists[kind]}) if kind in lists else items)))
    return list(dict.fromkeys(rules))


def _tidy(form: str) -> str:
    return unicodedata.normalize("NFC", " ".join(form.split()))
