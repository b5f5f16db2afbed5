"""Words and sentences, holding all that a CoNLL-U or bracket file says of them."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank import nominals
from tensorvine.treebank.offsets import Offsets, inner_offsets, recorded_offsets
from tensorvine.treebank.walking import top_down

TOP_LABELS = ("", "TOP", "ROOT")
_OTHER_BRACKETS = {"-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
_UNSAFE_IN_BRACKETS = re.compile(r"[\s()\\]")
_MULTIWORD = re.compile(r"[0-9]+-([0-9]+)\t([^\t]*)\t")
DESCRIPTION = re.compile(r"#\s*(sent_id|text)\s*=(.*)")


class _PlaceInSentence:
    """What a word learns from its sentence, in `Sentence.placed`.

    These are no fields of `Word`, so they cost nothing to construct and take no part in equality.
    """

    __slots__ = ("_id", "_inner_offsets")
    _id: int
    _inner_offsets: Offsets


@dataclass(slots=True)
class Word(_PlaceInSentence):
    """One word, with the columns of CoNLL-U. "_" stands for no value.

    Args:
        form: The word as it is written.
        lemma: Its dictionary form.
        upos: Its universal part of speech.
        xpos: The treebank's own part of speech, which is also its tag in a phrase tree.
        feats: Its morphological features.
        head: Its head's number from 1, with 0 for a root and None for unknown.
        deprel: Its relation to its head.
        deps: Its enhanced dependencies.
        misc: Any other annotation, such as SpaceAfter=No.

    Example:
        >>> Word("Grapes", upos="NOUN", head=2).lemma
        '_'
    """

    form: str
    lemma: str = "_"
    upos: str = "_"
    xpos: str = "_"
    feats: str = "_"
    head: int | None = None
    deprel: str = "_"
    deps: str = "_"
    misc: str = "_"

    @property
    def id(self) -> int | None:
        """The word's number in its sentence, from 1, or None if no sentence has given it out."""
        return getattr(self, "_id", None)

    @property
    def start(self) -> int | None:
        """Where the word starts in the text as it was given, or None if there was no raw text."""
        return self._offsets()[0]

    @property
    def end(self) -> int | None:
        """Where the word ends, so that it is `text[word.start:word.end]`."""
        return self._offsets()[1]

    def _offsets(self) -> tuple[int | None, int | None]:
        return recorded_offsets(self.misc) or getattr(self, "_inner_offsets", (None, None))


class MultiwordToken(NamedTuple):
    """A token of several words. As in a `Phrase`, they count from 0 and the last is included."""

    form: str
    first: int
    last: int
    misc: str


class NounPhrase(NamedTuple):
    """A base noun phrase, as `Sentence.noun_phrases` gives it. `root` is its noun."""

    text: str
    start: int | None
    end: int | None
    root: Word
    words: list[Word]


class Phrase(NamedTuple):
    """A constituent of a phrase tree.

    Args:
        label: Its category, such as NP.
        first: The index of its first word, from 0.
        last: The index of its last word, which is included.

    Example:
        >>> Phrase("NP", 0, 1)  # the first two words
        Phrase(label='NP', first=0, last=1)
    """

    label: str
    first: int
    last: int


make_phrase = partial(tuple.__new__, Phrase)  # twice as fast as the constructor


@dataclass(slots=True)
class Sentence:
    """A sentence's words, with a dependency tree, a phrase tree, both or neither.

    Args:
        words: The words, which hold the dependency tree.
        other_lines: CoNLL-U's comments, multiword tokens and empty nodes, as they were read. Each
            line is paired with the number of words before it.
        source: The name of the file that it came from, for error messages.
        line: The line of that file on which it starts.
        phrases: The phrase tree, in the order of its opening brackets.

    Example:
        >>> words = [Word("Grapes", xpos="NNS", head=2), Word("ripen", xpos="VBP", head=0)]
        >>> sentence = Sentence(words, phrases=[Phrase("S", 0, 1), Phrase("NP", 0, 0)])
        >>> sentence.heads, sentence.to_brackets()
        ([2, 0], '(TOP (S (NP (NNS Grapes)) (VBP ripen)))')
    """

    words: list[Word]
    other_lines: list[tuple[int, str]] = field(default_factory=list)
    source: str | None = field(default=None, compare=False)
    line: int | None = field(default=None, compare=False)
    phrases: list[Phrase] | None = None

    def __len__(self) -> int:
        """Return the number of words."""
        return len(self.words)

    def __iter__(self) -> Iterator[Word]:
        """Iterate over the words."""
        return iter(self.placed().words)

    def placed(self) -> "Sentence":
        """Give the words their ids, and those of multiword tokens their offsets. Return self.

        Whatever hands sentences to a user calls this, as `read_conllu`, `Document` and
        `Model.parse` do. Sentences that are only written to a file are spared the work.
        """
        for number, word in enumerate(self.words, start=1):
            word._id = number  # type: ignore[misc]  # mypy misses inherited slots
        for form, first, last, misc in self.multiword_tokens():
            if whole := recorded_offsets(misc):
                words = self.words[first : last + 1]
                found = inner_offsets(form, [word.form for word in words], *whole)
                for word, offsets in zip(words, found, strict=True):
                    word._inner_offsets = offsets  # type: ignore[misc]
        return self

    def multiword_tokens(self) -> list[MultiwordToken]:
        return [
            MultiwordToken(row[2], before, int(row[1]) - 1, line.rpartition("\t")[2])
            for before, line in self.other_lines
            if (row := _MULTIWORD.match(line))
        ]

    def _repr_svg_(self) -> str | None:
        return self._in_notebook("svg")

    def _repr_html_(self) -> str | None:
        return self._in_notebook("html")

    def _in_notebook(self, kind: str) -> str | None:
        from tensorvine.pictures.pages import for_notebook  # noqa: PLC0415  (it imports this)

        return for_notebook(self).get(kind)

    @property
    def id(self) -> str | None:
        """The value of the `# sent_id` comment, if there is one."""
        return self._comment("sent_id")

    @property
    def text(self) -> str:
        """The value of the `# text` comment, or else the tokens with their spaces."""
        return self._comment("text") or self._spelled(0, len(self.words) - 1)

    @property
    def start(self) -> int | None:
        """Where the first word starts in the text as it was given."""
        return self.placed().words[0].start if self.words else None

    @property
    def end(self) -> int | None:
        """Where the last word ends."""
        return self.placed().words[-1].end if self.words else None

    def _comment(self, key: str) -> str | None:
        for _, line in self.other_lines:
            if (found := DESCRIPTION.match(line)) and found[1] == key:
                return found[2].strip()
        return None

    def _spelled(self, first: int, last: int) -> str:
        """Return the text of some words, with the multiword tokens that lie wholly among them."""
        pieces = [
            word.form + " " * has_space_after(word.misc) for word in self.words[first : last + 1]
        ]
        for token in self.multiword_tokens():
            start, stop = max(token.first, first), min(token.last, last) + 1
            if start < stop:
                forms = [word.form for word in self.words[start:stop]]
                is_whole = (start, stop) == (token.first, token.last + 1)
                joint = "" if "".join(forms) in token.form else " "
                written = (token.form if is_whole else joint.join(forms)) + " " * has_space_after(
                    token.misc
                )
                pieces[start - first : stop - first] = [written, *[""] * (len(forms) - 1)]
        return "".join(pieces).strip()

    @property
    def forms(self) -> list[str]:
        """The words as they are written."""
        return [word.form for word in self.words]

    @property
    def heads(self) -> list[int | None]:
        """Each word's head, counted from 1, with 0 for a root and None for unknown."""
        return [word.head for word in self.words]

    @property
    def root(self) -> Word:
        """The word at the top of the dependency tree, or the first of several."""
        if 0 not in (heads := self.heads):
            raise self.error("the sentence has no dependency tree, and so no root")
        return self.placed().words[heads.index(0)]

    def parent(self, word: Word) -> Word | None:
        """Return a word's head, or None for a root.

        Args:
            word: One of this sentence's words.

        Example:
            >>> sentence = Sentence([Word("Grapes", head=2), Word("ripen", head=0)])
            >>> sentence.parent(sentence.words[0]).form
            'ripen'
        """
        head = self._heads_from_zero()[self._index(word)]
        return None if head < 0 else self.words[head]

    def children(self, word: Word) -> list[Word]:
        """Return the words whose head a word is, in their order.

        Args:
            word: One of this sentence's words.

        Example:
            >>> sentence = Sentence([Word("Grapes", head=2), Word("ripen", head=0)])
            >>> [child.form for child in sentence.children(sentence.root)]
            ['Grapes']
        """
        number = self._index(word) + 1
        pairs = zip(self.words, self.known_heads(), strict=True)
        return [child for child, head in pairs if head == number]

    def subtree(self, word: Word) -> list[Word]:
        """Return a word and all the words under it, in their order.

        Args:
            word: One of this sentence's words.

        Example:
            >>> sentence = Sentence([Word("Grapes", head=2), Word("ripen", head=0)])
            >>> [below.id for below in sentence.subtree(sentence.root)]
            [1, 2]
        """
        under = top_down(self._heads_from_zero(), [self._index(word)])
        return [self.words[at] for at in sorted(under)]

    def noun_phrases(self) -> list[NounPhrase]:
        """Return the base noun phrases, from NP brackets or else from UD's relations and UPOS.

        Example:
            >>> the = Word("The", upos="DET", head=2, deprel="det")
            >>> Sentence([the, Word("fox", upos="NOUN", head=0)]).noun_phrases()[0].text
            'The fox'
        """
        words = self.placed().words
        if self.phrases is not None:
            spans = nominals.from_brackets(self.phrases, self.forms, [word.xpos for word in words])
        else:
            heads = self._heads_from_zero()
            tags, relations = [word.upos for word in words], [word.deprel for word in words]
            if {"_"} in (set(tags), set(relations)):
                raise self.error("noun phrases need UPOS and DEPREL, or a phrase tree")
            spans = nominals.from_relations(heads, relations, tags)
        found = []
        for first, last, noun in spans:
            text, own = self._spelled(first, last), words[first : last + 1]
            found.append(NounPhrase(text, own[0].start, own[-1].end, words[noun], own))
        return found

    def _heads_from_zero(self) -> list[int]:
        return [head - 1 for head in self.known_heads()]

    def _index(self, word: Word) -> int:
        """Find a word by its identity, as two words of a sentence may be equal."""
        for at, own in enumerate(self.placed().words):
            if own is word:
                return at
        raise self.error(f"expected one of this sentence's own words, found {word!r:.60}")

    def known_heads(self) -> list[int]:
        """Return the heads, or raise `UserError` if any is unknown."""
        heads = [word.head for word in self.words if word.head is not None]
        if len(heads) < len(self.words):
            raise self.error("HEAD is _, but a whole tree is needed here", self.heads.index(None))
        return heads

    def known_phrases(self) -> list[Phrase]:
        if self.phrases is None:
            raise self.error("a phrase tree is needed here, and the sentence has none")
        return self.phrases

    def with_phrases(self, tags: Iterable[str], phrases: list[Phrase] | None) -> "Sentence":
        """Return a copy with other XPOS tags and another phrase tree."""
        words = [
            Word(w.form, w.lemma, w.upos, tag, w.feats, w.head, w.deprel, w.deps, w.misc)
            for w, tag in zip(self.words, tags, strict=True)
        ]
        return Sentence(words, self.other_lines.copy(), self.source, self.line, phrases)

    def with_tree(self, heads: Sequence[int | None], deprels: Sequence[str]) -> "Sentence":
        """Return a copy with other heads and relations."""
        words = [
            Word(w.form, w.lemma, w.upos, w.xpos, w.feats, head, deprel, w.deps, w.misc)
            for w, head, deprel in zip(self.words, heads, deprels, strict=True)
        ]
        return self.with_words(words)

    def with_words(self, words: list[Word]) -> "Sentence":
        phrases = None if self.phrases is None else self.phrases.copy()
        return Sentence(words, self.other_lines.copy(), self.source, self.line, phrases)

    def error(self, problem: str, word: int = 0) -> UserError:
        """Return an error that points at the line of a word, which is counted from 0."""
        if self.line is None:
            return UserError(f"word {word + 1}: {problem}" if word else problem, self.source)
        if self.phrases is not None:
            return UserError(problem, self.source, self.line)
        others = sum(before <= word for before, _ in self.other_lines)
        return UserError(problem, self.source, self.line + word + others)

    def to_conllu(self) -> str:
        """Return the sentence as CoNLL-U, with the blank line that ends it."""
        lines = [
            f"{number}\t{w.form}\t{w.lemma}\t{w.upos}\t{w.xpos}\t{w.feats}\t"
            f"{'_' if w.head is None else w.head}\t{w.deprel}\t{w.deps}\t{w.misc}"
            for number, w in enumerate(self.words, start=1)
        ]
        for index, line in enumerate(lines):
            broken = "\t\t" in line or "\n" in line or "\r" in line or line.endswith("\t")
            if broken or line.count("\t") != 9:
                raise self.error("a column is empty, or holds a tab or a line break", index)
        for before, line in reversed(self.other_lines):
            lines.insert(before, line)
        return "\n".join(lines) + "\n\n"

    def to_brackets(self) -> str:
        """Return the phrase tree as one line of Penn Treebank brackets, under TOP."""
        leaves = [f"({escaped(word.xpos)} {escaped(word.form)})" for word in self.words]
        openings, closings = [""] * len(leaves), [0] * len(leaves)
        around = [Phrase("TOP", 0, len(leaves) - 1)]
        for phrase in self.known_phrases():
            label, first, last = phrase
            while len(around) > 1 and around[-1].last < first:
                around.pop()
            if not around[-1].first <= first <= last <= around[-1].last:
                raise self.error(f"{phrase} is out of order, or does not nest in {around[-1]}")
            around.append(phrase)
            openings[first] += f"({escaped(label)} "
            closings[last] += 1
        nodes = zip(openings, leaves, closings, strict=True)
        return f"(TOP {' '.join([start + leaf + ')' * ends for start, leaf, ends in nodes])})"


def has_space_after(misc: str) -> bool:
    return misc == "_" or "SpaceAfter=No" not in misc.split("|")


def check_same_forms(
    reference: Sentence, other: Sentence, name: str, key: Callable[[str], str]
) -> None:
    """Raise at `other` if its forms differ under `key`. The message calls the reference `name`."""
    name += f" at {reference.source}:{reference.line}" if reference.line else ""
    for at, (wanted, found) in enumerate(zip(reference.forms, other.forms, strict=False)):
        if wanted != found and key(wanted) != key(found):
            raise other.error(f"found {found!r} where the {name} has {wanted!r}", at)
    if len(reference) != len(other):
        raise other.error(f"found {len(other)} words, but the {name} has {len(reference)}")


def escaped(text: str) -> str:
    """Escape spaces and parentheses, so that every reader takes the text for one leaf or label."""
    if text and not _UNSAFE_IN_BRACKETS.search(text):
        return text
    text = re.sub(r"\s", "_", text).replace("(", "-LRB-").replace(")", "-RRB-") or "_"
    # NLTK takes a backslash before a bracket for an escape.
    return text + " " * text.endswith("\\")


def unescaped(form: str) -> str:
    return form.replace("-LRB-", "(").replace("-RRB-", ")") if "RB-" in form else form


def normalised(form: str) -> str:
    """Turn -LRB- and its like back into brackets, so that all treebanks spell them alike."""
    return _OTHER_BRACKETS.get(form) or unescaped(form) if "B-" in form else form
