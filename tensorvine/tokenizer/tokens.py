"""Finds the tokens of some passages, by the network's scores and by the rules that bind it."""

import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tensorvine.tokenizer.boundaries import keep_marks_with_sentences
from tensorvine.tokenizer.characters import CASED, OTHER, Indices
from tensorvine.tokenizer.clues import before_speech_tags, dotted_names, unlisted_abbreviations
from tensorvine.tokenizer.lines import line_breaks
from tensorvine.tokenizer.matching import Exceptions, Found
from tensorvine.tokenizer.network import MULTIWORD, PERIODS, PLACES, SENTENCE_ENDS, Tokenizer
from tensorvine.tokenizer.shapes import joined, parted, shapes_of
from tensorvine.tokenizer.units import (
    NOTHING,
    PARAGRAPH,
    SPACE,
    Flags,
    Units,
    after,
    before,
    bounded,
)
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.offsets import inner_miscs
from tensorvine.treebank.text import Passage

# A score that no path takes if it has a choice, and the evidence of a break that no word spans.
_RULED_OUT, _PLAIN_BREAK = -1e4, 10.0
# An ending such as "'s" is split off unless the log odds against that are lower than this.
_DOUBTED = -5.0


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

    def __init__(
        self,
        passages: Sequence[Passage],
        tokenizer: Tokenizer,
        exceptions: Exceptions,
        resume: int = 0,
    ) -> None:
        """A token must start `resume` characters into the first passage."""
        texts = [passage.text for passage in passages]
        found = list(exceptions.find(texts))
        edges = [edge for own in found for token in own.tokens for edge in token]
        units = tokenizer.units(texts, [*edges, resume] if resume else edges)
        scores = tokenizer.scores(units)
        closes, odds = _decided(units, scores, tokenizer, found, resume)
        opens = bounded(before(closes), units.starts)
        last = np.flatnonzero(np.roll(opens, -1))
        starts, ends, gaps = units.starts[opens], units.ends[last], units.gaps[last]

        text = units.text
        forms = [text[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        self._written = forms
        if tokenizer.spaces_in_words or any(" " in own.rule.string for own in found):
            forms = [" ".join(form.split()) for form in forms]
        if not unicodedata.is_normalized("NFC", text):
            forms = [unicodedata.normalize("NFC", form) for form in forms]
        self._forms = forms
        self._spaces: list[bool] = (gaps >= SPACE).tolist()
        self.passage_ends: list[int] = (np.flatnonzero(gaps == PARAGRAPH) + 1).tolist()
        counts = np.diff([0, *self.passage_ends])
        self.odds = odds[last]
        self.odds[np.repeat([passage.one_sentence for passage in passages], counts)] = -np.inf

        sizes = np.array([len(text) + 1 for text in texts])
        shifts = np.array([passage.offset for passage in passages]) - (sizes.cumsum() - sizes)
        shift = shifts.repeat(counts)
        self.starts: list[int] = (starts + shift).tolist()  # in their sources
        self.ends: list[int] = (ends + shift).tolist()

        multiword = scores[last, MULTIWORD]
        flagged = [
            at
            for at in np.flatnonzero(
                (multiword > 0) | (~opens[last] & (multiword > _DOUBTED))
            ).tolist()
            if multiword[at] > 0 or tokenizer.expander.has_marked_ending(forms[at])
        ]
        self._expansions = {
            at: words for at in flagged if (words := tokenizer.expansions[forms[at]])
        }
        for rule, tokens in found:
            for at in np.searchsorted(ends, [end for _, end in tokens]).tolist():
                self._expansions.pop(at, None)
                if rule.is_multiword:
                    self._expansions[at] = rule.tokens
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
                miscs = inner_miscs(self._written[at], form, parts, self.starts[at])
                words += [Word(part, misc=own) for part, own in zip(parts, miscs, strict=True)]
            else:
                words.append(Word(form, "_", "_", "_", "_", None, "_", "_", misc))
        lines = [(0, line) for line in [*comments, "# text = " + "".join(written).rstrip()]]
        return Sentence(words, lines + multiword, source)


def _decided(
    units: Units,
    scores: Float[np.ndarray, "units outputs"],
    tokenizer: Tokenizer,
    found: list[Found],
    resume: int,
) -> tuple[Flags, Float[np.ndarray, " units"]]:
    """Return whether each unit closes a token, and its log odds of ending a sentence."""
    shapes, breaks = shapes_of(units), line_breaks(units)
    forced = units.gaps == PARAGRAPH if tokenizer.spaces_in_words else units.gaps != NOTHING
    forced |= parted(units)
    forced[breaks.units[breaks.evidence > _PLAIN_BREAK]] = True
    stays = joined(units, shapes, tokenizer.cut_shapes, tokenizer.measures)
    # An abbreviation's period is joined to it only where the sentence goes on.
    no_end = before(stays & shapes.initials)
    shortened = unlisted_abbreviations(units, tokenizer.lexicon)
    shortened[breaks.units[breaks.evidence > 0] - 1] = False
    no_end |= before(shortened)
    dotted = dotted_names(units, tokenizer.lexicon)
    stays |= dotted | after(dotted) | (shortened & (PERIODS not in tokenizer.cut_shapes))
    for rule, tokens in found:
        for start, end in tokens:
            first, last = np.searchsorted(units.starts, (start, end)).tolist()
            forced[first:last], stays[first:last], no_end[first:last] = False, True, True
            forced[first - 1] = forced[last - 1] = True
        no_end[last - 1] = not rule.may_end
    if resume:
        forced[np.searchsorted(units.starts, resume) - 1] = True

    places = scores[:, PLACES].copy()
    places[stays & ~forced, 1::2] = _RULED_OUT
    closes = best_closings(places, forced)
    if PERIODS not in tokenizer.cut_shapes:
        closes &= forced | ~_abbreviations(
            units, scores[:, SENTENCE_ENDS], breaks.units[breaks.evidence > 0]
        )

    odds = np.where(closes & ~no_end, scores[:, SENTENCE_ENDS], -np.inf)
    odds[breaks.units] += np.minimum(breaks.evidence, -_RULED_OUT)
    closes_line = units.gaps == PARAGRAPH
    closes_line[breaks.units[breaks.evidence > 0]] = True
    keep_marks_with_sentences(odds, units, before(closes_line))
    odds[no_end | (before_speech_tags(units, tokenizer.lexicon) & ~closes_line)] = -np.inf
    odds[breaks.units[breaks.evidence == np.inf]] = np.inf
    return closes, odds


def _abbreviations(units: Units, odds: Float[np.ndarray, " units"], line_ends: Indices) -> Flags:
    """Mark the short words whose period ends no sentence, and so can only be their own."""
    code, kind = units.codes[units.starts], units.characters.kinds[units.starts]
    inner = (code == ord(".")) & (units.gaps == SPACE) & (odds < -1)
    inner[line_ends] = False
    short = (kind == CASED) & (units.ends - units.starts <= 4)
    return short & after(inner) & after((kind != OTHER) | (code == ord("(")), 2)
