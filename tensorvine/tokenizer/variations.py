"""Adds to a treebank's text what everyday text has much more of: abbreviations, quotes, addresses.

Each variation is made from the treebank's own words, so it suits any language that has case.
"""

import random
import re
from collections.abc import Callable, Sequence
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np

from tensorvine.tokenizer.lexicon import ABBREVIATION, COMMON, NAME, OPENER, TITLE
from tensorvine.tokenizer.multiword import ENDING
from tensorvine.tokenizer.network import PERIODS, Tokenizer
from tensorvine.tokenizer.units import Flags, after, before

_PAIRS = ["''", "''", '""', '""', "()", "[]", "__", "**", "``", ("**", "**")]
_DOTTED = re.compile(r"(?:[^\W\d_]\.){2,}")
_ABBREVIATED = re.compile(r"[^\W\d_]\.$")


class Written(NamedTuple):
    """A token as an epoch has it."""

    form: str
    space_after: bool = True
    multiword: bool = False
    ends_sentence: bool = False


Variation = Callable[[Written], list[Written]]


class Variations:
    def __init__(
        self, tokens: Sequence[Written], tokenizer: Tokenizer, typos: Sequence[str]
    ) -> None:
        """`tokens` are those of the whole treebank, and `typos` its `split_typos`."""
        classes, forms = tokenizer.lexicon.words, [token.form for token in tokens]
        self._class, self._typos, self._random = tokenizer.lexicon.of, typos, random.Random()
        self._words = sorted({form.lower() for form in forms if form.isalpha() and form.islower()})
        self._names = sorted(
            {
                form
                for form in forms
                if form.isalpha()
                and form.istitle()
                and len(form) > 2
                and self._class(form) in (0, NAME)
            }
        )
        openers = [word for word in classes if classes[word] == OPENER and len(word) > 1]
        # Those that are abbreviations too, as "No." is, need the most examples.
        twofold = sorted(
            {form[:-1].lower() for form in forms if form[-1] == "."}.intersection(openers)
        )
        self._openers = openers + twofold * (len(openers) // (3 * len(twofold) + 1))
        self._dotted = [form[:-1] for form in forms if _DOTTED.fullmatch(form)]
        self._abbreviations = {
            own: [word for word in classes if classes[word] == own] for own in (ABBREVIATION, TITLE)
        }
        self._endings = tokenizer.expander.marked(ENDING)
        _, spaces, multiword, ends = (np.array(column) for column in zip(*tokens, strict=True))

        def having(trait: Callable[[str], object]) -> Flags:
            traits = {form: bool(trait(form)) for form in set(forms)}
            return np.array([traits[form] for form in forms])

        lower = having(lambda form: form.isalpha() and form.islower())
        capital = having(lambda form: form.isalpha() and form.istitle())
        name = capital & having(lambda form: self._class(form) in (0, NAME) and len(form) > 1)
        opener = capital & having(lambda form: self._class(form) == OPENER)
        number, period = having(lambda form: form[0].isdigit()), having(".".__eq__)
        abbreviated, opens = having(_ABBREVIATED.search), before(ends)
        word = (lower | capital) & ~multiword & before(spaces)
        # In a sentence that opens with a capital, the writer would give the next one a capital too.
        careful = capital[opens][opens.cumsum() - 1]

        self._keeps_period = PERIODS not in tokenizer.cut_shapes
        # The treebank also says whether an abbreviation keeps its period at a sentence's end.
        shortened = having(lambda form: self._class(form) == ABBREVIATION)
        self._keeps_last = (abbreviated & ends).sum() > (period & ends & before(shortened)).sum()
        last_word = word & after(period & ends) & after(opener, 2)
        capital_owner = having(lambda form: form[0].isupper() and form.endswith(self._endings))
        titled = before(abbreviated)
        any_last = word & after(period & ends)
        # Where a period makes an ordinal, as in German, only an opener shows an end after it.
        dotted = having(lambda form: form[:-1].isdigit() and form[-1] == ".")
        dotted |= number & after(period & ~ends)
        ordinals = (dotted & ~opens & ~ends).sum() > (number & after(period & ends)).sum() / 4
        common = word & lower & ~opens & having(lambda form: self._class(form) != OPENER)
        common &= ~after(lower) | after(having(lambda form: self._class(form) == OPENER))

        chances: list[tuple[Variation, Flags, float]] = [
            (self._title, name & ~before(capital) & ~titled & before(spaces), 0.06),
            (self._title, capital & ~opener & ~opens & ~titled & before(spaces), 0.004),
            (self._label, number & before(spaces & lower), 0.15),
            (self._label, having("(".__eq__) & after(number) & before(spaces), 0.1),
            (self._shortened, word & lower & spaces & after(lower) & careful, 0.012),
            (self._shortened, word & ~opens & after(having(",".__eq__)) & ~spaces, 0.01),
            (self._last_abbreviation, last_word, 0.08),
            (self._last_name, word & after(period & ends) & ~after(opener, 2), 0.25),
            (self._last_name, last_word, 0.03),
            (self._name_opens, word & opens & before(period) & before(name, 2), 0.2),
            (self._last_number, last_word if ordinals else any_last, 0.04),
            (self._homograph, common, min(0.03, len(typos) / (common.sum() + 1))),
            (self._homograph, name & ~multiword, min(0.04, len(typos) / (name.sum() + 1))),
            (self._last_letter, last_word, 0.03),
            (
                self._short_sentence,
                opens & (name | opener) & before(ends & ~capital & ~lower),
                0.015,
            ),
            (self._wrapped, word, 0.004),
            (self._wrapped, word & opens, 0.01),
            (self._quote_opens, word & opens, 0.02),
            (self._quote_closes, ends & having(lambda form: form in ".?!"), 0.02),
            (self._cited, ends & period, 0.01),
            (self._cited, word & spaces & after(lower), 0.001),
            (self._address, word & lower & before(lower), 0.002),
            (self._renamed, multiword & capital_owner, 0.1),
            (self._slashed, word & lower, 0.001),
            (self._stacked, multiword & having(lambda form: not form.isalpha()), 0.03),
        ]
        if not self._words or not period.any():
            chances = []
        self._chances = [(vary, np.flatnonzero(where), share) for vary, where, share in chances]

    def draw(self, seed: int, tokens: Sequence[Written], boost: float) -> dict[int, list[Written]]:
        """Choose some of the treebank's tokens by number, and what is to stand in their place."""
        self._random.seed(seed)
        generator, varied = np.random.default_rng(seed), {}
        for vary, places, share in self._chances:
            for at in places[generator.random(len(places)) < boost * share].tolist():
                varied[at] = vary(tokens[at])
        return varied

    def _abbreviation(self, kind: int, *, capital: bool) -> str:
        """Take a known abbreviation, or cut a word short."""
        draw = self._random
        if (known := self._abbreviations[kind]) and draw.random() < min(0.4, len(known) / 50):
            return draw.choice(known)
        for _ in range(5):
            word = draw.choice(self._words)
            short = word[
                : draw.choice(
                    (1, 2, 2, 3, 3, 3, 3, 4, 4) if capital else (1, 2, 2, 2, 3, 3, 3, 4, 4, 5, 6)
                )
            ]
            if draw.random() < 0.25:
                short = short[:2] + word[-1]
            short = short.capitalize() if capital else short
            tiny = not capital and len(short) <= 2 and self._class(short) != OPENER
            if short.lower() != word and (tiny or self._class(short) not in (NAME, COMMON, OPENER)):
                break
        return short

    def _with_period(self, word: str, *, space_after: bool = True) -> list[Written]:
        if self._keeps_period:
            return [Written(word + ".", space_after)]
        return [Written(word, False), Written(".", space_after)]

    def _initials(self) -> str:
        draw = self._random
        letters = [draw.choice(self._words)[0].upper() for _ in range(draw.choice((2, 2, 3)))]
        return ".".join(letters)

    def _title(self, token: Written) -> list[Written]:
        return [*self._with_period(self._abbreviation(TITLE, capital=True)), token]

    def _label(self, token: Written) -> list[Written]:
        kind = self._random.choice((TITLE, ABBREVIATION, ABBREVIATION))
        word = self._abbreviation(kind, capital=self._random.random() < 0.5)
        return [*self._with_period(word), token]

    def _shortened(self, token: Written) -> list[Written]:
        chance = self._random.random()
        word = self._abbreviation(ABBREVIATION, capital=chance < 0.3)
        return self._with_period(
            word if chance < 0.9 else self._initials(), space_after=token.space_after
        )

    def _last_abbreviation(self, token: Written) -> list[Written]:
        known = self._random.choice(
            (*self._abbreviations.values(), self._abbreviations[ABBREVIATION], self._dotted, [])
        )
        word = self._random.choice(known) if known else self._initials()
        return [token] if self._keeps_last else [token._replace(form=word)]

    def _last_name(self, token: Written) -> list[Written]:
        """A rare word before a period is more often a whole one than an abbreviation."""
        words = self._names if self._names and self._random.random() < 0.7 else self._words
        return [token._replace(form=self._random.choice(words))]

    def _name_opens(self, token: Written) -> list[Written]:
        return [token._replace(form=self._random.choice(self._names or [token.form]))]

    def _renamed(self, token: Written) -> list[Written]:
        """Give an ending such as "'s" to an address or to initials."""
        ending = max(filter(token.form.endswith, self._endings), key=len)
        stem = (
            self._initials() + "." if self._random.random() < 0.4 else self._address(token)[0].form
        )
        return [token._replace(form=stem + ending)]

    def _last_number(self, token: Written) -> list[Written]:
        """A treebank's small numbers before a period are mostly the markers of lists."""
        draw = self._random
        word = token.form.capitalize() if draw.random() < 0.4 else token.form
        return [Written(word), token._replace(form=str(draw.randint(0, draw.choice((9, 9, 31)))))]

    def _homograph(self, token: Written) -> list[Written]:
        """Where a noun or a name would stand, the spelling of a typo is a word of its own."""
        typo = self._random.choice(self._typos)
        name = typo.upper() if self._random.random() < 0.3 else typo.capitalize()
        return [token._replace(form=typo if token.form.islower() else name)]

    def _last_letter(self, token: Written) -> list[Written]:
        letter = self._random.choice(self._words)[0].upper()
        return [Written(token.form), token._replace(form=letter)]

    def _short_sentence(self, token: Written) -> list[Written]:
        """A word that often opens a sentence may be all of one, and is no title."""
        word = self._random.choice(self._openers or self._words).capitalize()
        return [Written(word, False), Written(".", ends_sentence=True), token]

    def _wrapped(self, token: Written) -> list[Written]:
        opening, closing = self._random.choice(_PAIRS)
        closed = token._replace(form=closing)
        return [Written(opening, False), Written(token.form, False), closed]

    def _quote_opens(self, token: Written) -> list[Written]:
        return [Written(self._random.choice("'\""), False), token]

    def _quote_closes(self, token: Written) -> list[Written]:
        return [Written(token.form, False), token._replace(form=self._random.choice("'\")"))]

    def _cited(self, token: Written) -> list[Written]:
        draw = self._random
        note = draw.choice((str(draw.randint(1, 40)), draw.choice(self._words)[0]))
        cited = Written(token.form, draw.random() < (0.1 if token.ends_sentence else 0.7))
        return [cited, Written("[", False), Written(note, False), token._replace(form="]")]

    def _address(self, token: Written) -> list[Written]:
        draw = self._random
        word, domain = draw.choice(self._words), "".join(draw.choices(ascii_lowercase, k=2))
        forms = f"{word}.{domain}", f"@{word}", f"#{word}", f"{word[:2]}{draw.randint(1, 99)}"
        return [token._replace(form=draw.choice(forms))]

    def _slashed(self, token: Written) -> list[Written]:
        word = self._random.choice(self._words) + self._random.choice(("", "", "2"))
        return [Written(word, False), Written("/", False), token]

    def _stacked(self, token: Written) -> list[Written]:
        if len(self._endings) < 2 or not token.form.endswith(self._endings):
            return [token]
        return [token._replace(form=token.form + self._random.choice(self._endings))]
