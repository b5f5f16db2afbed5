"""A text with its id and its sentences, and how it is written as CoNLL-U, JSON and a table."""

import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tensorvine.treebank.conllu import read_conllu
from tensorvine.treebank.dialects import HEADER
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.offsets import recorded_offsets
from tensorvine.treebank.sentences import MultiwordToken, Sentence, Word

NEW_DOCUMENT = re.compile(r"#[ \t]*newdoc(?:[ \t]+id[ \t]*=(.*)|[^\S\n]*)$", re.MULTILINE)
_HAS_OWN_KEY = re.compile(rf"{NEW_DOCUMENT.pattern}|#\s*(?:sent_id|text)\s*=")
# A reader would end the line at these, strip them, refuse them, or take them for our quotes.
_NEEDS_QUOTES = re.compile(r'[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]|^["\s]|\s$|^$')


@dataclass(slots=True)
class Document:
    """One text and its sentences.

    Args:
        id: What the caller named the text, or None.
        text: The text as it was given, into which the words' offsets point. It is None for a
            document that was read from CoNLL-U, which does not hold it.
        sentences: The sentences, in their order.

    Example:
        >>> grapes = Word("Grapes", misc="TokenRange=1:7")
        >>> document = Document("fable", " Grapes", [Sentence([grapes])])
        >>> document.text[grapes.start : grapes.end], document.to_conllu().splitlines()[0]
        ('Grapes', '# newdoc id = fable')
    """

    id: Any
    text: str | None
    sentences: list[Sentence]

    def __post_init__(self) -> None:
        for sentence in self.sentences:
            sentence.placed()

    def to_conllu(self) -> str:
        """Return the sentences as CoNLL-U, under `# newdoc id = ` if the document has an id.

        A document with no sentences gives "", as CoNLL-U has no comment without a sentence.
        """
        sentences = list(self.sentences)
        if sentences and self.id is not None:
            sentences[0] = opening_document(sentences[0], self.id)
        return "".join([sentence.to_conllu() for sentence in sentences])

    def to_json(self) -> dict[str, Any]:
        """Return the id, the text and all that is known of the sentences, in dicts and lists."""
        sentences = [_sentence_json(sentence) for sentence in self.sentences]
        return {"id": _as_json(self.id), "text": self.text, "sentences": sentences}

    def to_rows(self) -> list[dict[str, Any]]:
        """Return a dict for each word, as `pandas.DataFrame` and `csv.DictWriter` take them."""
        rows = []
        for sentence in self.sentences:
            ids = {"document": self.id, "sentence": sentence.id}
            rows += [ids | _word_json(word) for word in sentence]
        return rows


def read_documents(path: StrPath, *, encoding: str | None = None) -> Iterator[Document]:
    """Stream the documents of a CoNLL-U file. One starts at each `# newdoc`, and with each file.

    Args:
        path: A file, which may be compressed; a folder of files; or "-" for standard input.
        encoding: The code page of files that are not Unicode, such as "cp1252".

    Example:
        >>> next(read_documents("examples/sample/dev.conllu")).sentences[0].forms[:3]
        ['The', 'children', 'carried']
    """
    document = source = None
    for sentence in read_conllu(path, encoding=encoding):
        marks = [NEW_DOCUMENT.match(line) for _, line in sentence.other_lines]
        ids = [read_id(mark[1]) for mark in marks if mark]
        for name in ids or [None] * (sentence.source != source):
            if document:
                yield document
            document = Document(name, None, [])
        assert document is not None
        document.sentences.append(sentence)
        source = sentence.source
    if document:
        yield document


def opening_document(sentence: Sentence, document_id: object, *more: str) -> Sentence:
    """Head a sentence with `# newdoc id = `, in place of any that it has, and more comments."""
    lines = [own for own in sentence.other_lines if not NEW_DOCUMENT.match(own[1])]
    # CoNLL-U Plus wants its header on the first line.
    place = int(bool(lines and HEADER.match(lines[0][1])))
    lines[place:place] = [(0, line) for line in (newdoc_comment(document_id), *more)]
    return replace(sentence, other_lines=lines)


def newdoc_comment(document_id: object) -> str:
    r"""Return the comment that opens a document, without a line end.

    An id that a line of CoNLL-U cannot hold as it is stands there as a JSON string.

    Example:
        >>> print(newdoc_comment("notes/a.txt"), newdoc_comment("a\tb"), sep="\n")
        # newdoc id = notes/a.txt
        # newdoc id = "a\tb"
    """
    name = str(document_id)
    if _NEEDS_QUOTES.search(name) or not unicodedata.is_normalized("NFC", name):
        name = json.dumps(name)
    return f"# newdoc id = {name}"


def read_id(written: str | None) -> str | None:
    name = (written or "").strip()
    if name.startswith('"'):
        with suppress(ValueError):  # Other tools' ids may merely begin with a quote.
            return json.loads(name)
    return name or None


def _as_json(value: Any) -> Any:
    """Turn an id, which may be NumPy's or a date, into values that `json.dumps` takes."""
    if getattr(getattr(value, "dtype", None), "kind", "M") not in "mM":  # Times would be numbers.
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, dict):
        return {str(key): _as_json(own) for key, own in value.items()}
    return value if isinstance(value, str | int | float | None) else str(value)


def _sentence_json(sentence: Sentence) -> dict[str, Any]:
    words = [_word_json(word) for word in sentence]
    found: dict[str, Any] = {
        "id": sentence.id,
        "text": sentence.text,
        "start": words[0]["start"] if words else None,
        "end": words[-1]["end"] if words else None,
        "comments": [
            line[1:].strip()
            for _, line in sentence.other_lines
            if line.startswith("#") and not _HAS_OWN_KEY.match(line)
        ],
        "words": words,
        "multiword_tokens": [_token_json(token) for token in sentence.multiword_tokens()],
    }
    if sentence.phrases is not None:
        found["phrases"] = [
            own._asdict() | {"start": words[own.first]["start"], "end": words[own.last]["end"]}
            for own in sentence.phrases
        ]
    return found


def _token_json(token: MultiwordToken) -> dict[str, Any]:
    start, end = recorded_offsets(token.misc) or (None, None)
    return token._asdict() | {"start": start, "end": end}


def _word_json(word: Word) -> dict[str, Any]:
    return {
        "id": word.id,
        "form": word.form,
        "start": word.start,
        "end": word.end,
        "lemma": word.lemma,
        "upos": word.upos,
        "xpos": word.xpos,
        "feats": word.feats,
        "head": word.head,
        "deprel": word.deprel,
        "deps": word.deps,
        "misc": word.misc,
    }
