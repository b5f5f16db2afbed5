"""Reads CoNLL-U files of one text in step, whatever their tokens and sentences.

A stretch runs from one sentence end that all the files share to the next.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.metrics.alignment import unspaced
from tensorvine.treebank import Sentence, Word, conllu
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.surface import shared_start, written_tokens

# A stretch of more sentences than this is handed on in parts, so that memory stays bounded.
MOST_SENTENCES = 2000
_ROW = re.compile(r"([0-9]+(?:[.-][0-9]+)?)\t([^\t]*)\t")
_UNKNOWN = "\0"  # the text of a sentence that cannot be read, which no file holds


class Spelt(NamedTuple):
    """A sentence with its characters. One that has a `fault` holds only its tokens."""

    sentence: Sentence
    text: str
    fault: UserError | None = None

    @staticmethod
    def of(sentence: Sentence, fault: UserError | None = None) -> "Spelt":
        forms = [token.form for token in written_tokens(sentence)]
        return Spelt(sentence, unspaced("".join(forms)), fault)

    @staticmethod
    def read(block: Block) -> "Spelt":
        try:
            sentence = conllu.parse_block(block)
            sentence.known_heads()
        except UserError as fault:
            return Spelt.of(_salvaged(block), fault)
        return Spelt.of(sentence)

    def token_at(self, character: int) -> tuple[str, int]:
        """Return the token that holds a character, and the index of its first word."""
        tokens = written_tokens(self.sentence)
        ends = accumulate(len(unspaced(token.form)) for token in tokens)
        at = next(index for index, end in enumerate(ends) if end > character)
        return tokens[at].form, sum(len(token.words) or 1 for token in tokens[:at])


def _salvaged(block: Block) -> Sentence:
    """Find an invalid sentence's tokens, which tell how much to skip of the other files."""
    sentence = Sentence([], [], block.source, block.line)
    rows = [_ROW.match(line) for line in block.lines if not line.startswith("#")]
    if not rows or None in rows:
        return sentence.with_words([Word(_UNKNOWN)])
    for row in filter(None, rows):
        if row[1].isdigit():
            sentence.words.append(Word(row[2]))
        else:
            sentence.other_lines.append((len(sentence), row.string))
    return sentence


class _Cursor:
    """One file's part of the stretch that is being read."""

    def __init__(self, name: object, sentences: Iterator[Spelt], reporter: Reporter) -> None:
        self.name, self._sentences, self._reporter = name, sentences, reporter
        self._put_back: list[Spelt] = []
        self.held: list[Spelt] = []
        self.ahead = ""  # the end of its last sentence, which some other file has not reached

    def advance(self) -> bool:
        found = self._put_back.pop() if self._put_back else next(self._sentences, None)
        if found is None:
            return False
        if found.fault and not self._reporter.skip_invalid:
            raise found.fault
        self.held.append(found)
        self.last, self.ahead = found, found.text
        return True

    def keep_first(self) -> None:
        self._put_back += reversed(self.held[1:])
        del self.held[1:]

    def take(self) -> list[Sentence]:
        held, self.held = self.held, []
        return [own.sentence for own in held]

    def token_ahead(self, characters: int) -> tuple[str, int]:
        return self.last.token_at(len(self.last.text) - len(self.ahead) + characters)


def stretches(
    names: Sequence[object], files: Sequence[Iterator[Spelt]], reporter: Reporter
) -> Iterator[list[list[Sentence]]]:
    """Yield each file's sentences of each stretch. The first file is the gold one."""
    cursors = [_Cursor(*pair, reporter) for pair in zip(names, files, strict=True)]
    gold = cursors[0]
    while any(started := [own.advance() for own in cursors]):
        if not all(started):
            longer = cursors[started.index(True)].last.sentence
            problem = f"{names[started.index(False)]} ends before this sentence"
            raise UserError(problem, longer.source, longer.line)
        for own in cursors[1:]:
            _respell(own, gold.last)
        in_parts = False
        while not (problem_found := _compare(cursors)) and any(own.ahead for own in cursors):
            if sum(len(own.held) for own in cursors) > MOST_SENTENCES:
                if fault := _fault(cursors):
                    raise _unskippable(fault)
                in_parts = True
                yield [own.take() for own in cursors]
            if problem_found := _read_on(cursors):
                break
        fault = _fault(cursors)
        if fault and in_parts:
            raise _unskippable(fault)
        if problem_found:
            # A fault may have spoilt the characters too. The files then most likely have the
            # same sentences, and if they do not, the next stretch will show it.
            for own in cursors:
                own.keep_first()
            if in_parts or not (fault := _fault(cursors)):
                raise problem_found
        stretch = [own.take() for own in cursors]
        if fault is None:
            yield stretch
            continue
        reporter.skip(str(fault))
        for sentence in stretch[0][1:]:
            reporter.skip(f"{sentence.source}:{sentence.line}: it is in the same stretch of text")


def _respell(cursor: _Cursor, gold: Spelt) -> None:
    """Give the gold multiword tokens to a sentence that has the gold words, as CoNLL-X has none."""
    own = cursor.last
    if own.text == gold.text or own.fault or gold.fault:
        return
    if list(map(unspaced, own.sentence.forms)) == list(map(unspaced, gold.sentence.forms)):
        respelt = replace(own.sentence, other_lines=gold.sentence.other_lines)
        cursor.held[-1] = cursor.last = Spelt(respelt, gold.text)
        cursor.ahead = gold.text


def _compare(cursors: Sequence[_Cursor]) -> UserError | None:
    """Pass over the characters that all the files have reached, or return how they differ."""
    gold, reached = cursors[0], min(len(own.ahead) for own in cursors)
    for own in cursors[1:]:
        if own.ahead[:reached] != gold.ahead[:reached]:
            same = shared_start(own.ahead, gold.ahead)
            (found, word), (wanted, _) = own.token_ahead(same), gold.token_ahead(same)
            place = f"{gold.last.sentence.source}:{gold.last.sentence.line}"
            problem = f"found {found!r} where the gold sentence at {place} has {wanted!r}"
            return own.last.sentence.error(problem, word)
    for own in cursors:
        own.ahead = own.ahead[reached:]
    return None


def _read_on(cursors: Sequence[_Cursor]) -> UserError | None:
    """Read a sentence of each file that is behind, or return the error that one has ended."""
    longer = next(own for own in cursors if own.ahead)
    for own in cursors:
        if not own.ahead and not own.advance():
            token, word = longer.token_ahead(0)
            return longer.last.sentence.error(f"{own.name} ends before {token!r}", word)
    return None


def _fault(cursors: Sequence[_Cursor]) -> UserError | None:
    return next((held.fault for own in cursors for held in own.held if held.fault), None)


def _unskippable(fault: UserError) -> UserError:
    return UserError(f"{fault}; it cannot be skipped, as the files share no sentence end near it")
