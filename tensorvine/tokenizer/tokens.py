"""Finds the tokens of some paragraphs, and writes stretches of them as sentences."""

import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tensorvine.tokenizer.network import MULTIWORD, PLACES, SENTENCE_ENDS, Tokenizer
from tensorvine.tokenizer.units import NOTHING, PARAGRAPH, SPACE, Flags, bounded, find_units
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.text import Passage


def best_closings(places: Float[np.ndarray, "units 4"], forced: Flags) -> Flags:
    """Find by Viterbi which units close a token, where a unit opens one if the last closed.

    Deciding one by one would leave half a decision, as in "week -ends". The last must be forced.
    """
    # Viterbi over two states needs only the lead of one over the other. A unit that stands
    # between spaces has no choice, and that is most of them in most languages.
    free = np.flatnonzero(~(forced & np.roll(forced, 1)))
    lead, pointers = np.inf, []
    for (inside, last, first, alone), must in zip(
        places[free].tolist(), forced[free].tolist(), strict=True
    ):
        opens = lead + first > inside, lead + alone > last
        pointers.append(opens)
        if must:
            lead = np.inf
        elif lead == np.inf:
            lead = alone - first
        else:
            lead = (lead + alone if opens[1] else last) - (lead + first if opens[0] else inside)
    state, path = True, []
    for opens in reversed(pointers):
        path.append(state)
        state = opens[state]
    closes = forced.copy()
    closes[free] |= np.array(path[::-1], bool)
    return closes


class Tokens:
    """Each array and list has an item for each token, unless it is named for words."""

    def __init__(self, passages: Sequence[Passage], tokenizer: Tokenizer) -> None:
        units = find_units([passage.text for passage in passages], tokenizer.cuts)
        scores = tokenizer.scores(units)
        forced = units.gaps == PARAGRAPH if tokenizer.spaces_in_words else units.gaps != NOTHING
        closes = best_closings(scores[:, PLACES], forced)
        opens = bounded(np.roll(closes, 1), units.starts)
        last = np.flatnonzero(np.roll(opens, -1))
        starts, ends, gaps = units.starts[opens], units.ends[last], units.gaps[last]

        text = units.text
        forms = [text[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        if tokenizer.spaces_in_words:
            forms = [" ".join(form.split()) for form in forms]
        if not unicodedata.is_normalized("NFC", text):
            forms = [unicodedata.normalize("NFC", form) for form in forms]
        self._forms = forms
        self._spaces: list[bool] = (gaps >= SPACE).tolist()
        self.odds = scores[last, SENTENCE_ENDS]
        self.passage_ends: list[int] = (np.flatnonzero(gaps == PARAGRAPH) + 1).tolist()

        sizes = np.array([len(passage.text) + 1 for passage in passages])
        shifts = np.array([passage.offset for passage in passages]) - (sizes.cumsum() - sizes)
        shift = shifts.repeat(np.diff([0, *self.passage_ends]))
        self.starts: list[int] = (starts + shift).tolist()  # in their sources
        self.ends: list[int] = (ends + shift).tolist()

        flagged = np.flatnonzero(scores[last, MULTIWORD] > 0).tolist()
        self._expansions = {at: words for at in flagged if (words := tokenizer.expand(forms[at]))}
        counts = np.ones(len(forms), int)
        counts[list(self._expansions)] = list(map(len, self._expansions.values()))
        self.words_before: list[int] = [0, *counts.cumsum().tolist()]

    def words(self, first: int, last: int) -> tuple[list[str], list[float]]:
        """Return the words of the tokens `first:last`, and their odds of ending a sentence."""
        forms, odds = self._forms[first:last], self.odds[first:last].tolist()
        for at in reversed(range(len(forms))):
            if words := self._expansions.get(first + at):
                forms[at : at + 1] = words
                odds[at:at] = [-np.inf] * (len(words) - 1)
        return forms, odds

    def sentence(self, first: int, last: int, comments: list[str], source: str) -> Sentence:
        words: list[Word] = []
        multiword, written = [], []
        for at in range(first, last):
            form, misc = self._forms[at], f"TokenRange={self.starts[at]}:{self.ends[at]}"
            if self._spaces[at]:
                written.append(form + " ")
            else:
                written.append(form)
                misc = "SpaceAfter=No|" + misc
            if parts := self._expansions.get(at):
                numbers = f"{len(words) + 1}-{len(words) + len(parts)}"
                multiword.append((len(words), "\t".join([numbers, form, *"_" * 7, misc])))
                words += map(Word, parts)
            else:
                words.append(Word(form, "_", "_", "_", "_", None, "_", "_", misc))
        lines = [(0, line) for line in [*comments, "# text = " + "".join(written).rstrip()]]
        return Sentence(words, lines + multiword, source)
