"""A spaCy pipeline that tokenizes, tags and parses with a Tensorvine model.

spaCy imports this module whenever it makes a pipeline, so the parser is imported only on use.
"""

import json
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

try:
    import spacy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "tensorvine.spacy needs spaCy: pip install 'tensorvine[spacy]'", name="spacy"
    ) from error
from spacy.language import Language
from spacy.parts_of_speech import IDS as UNIVERSAL_TAGS
from spacy.tokens import Doc, Span
from spacy.util import DummyTokenizer, minibatch
from spacy.vocab import Vocab
from srsly import msgpack_dumps, msgpack_loads

from tensorvine.errors import UserError
from tensorvine.treebank import Document, Sentence, Word, nominals
from tensorvine.treebank.files import StrPath, read_text
from tensorvine.treebank.formats import Format
from tensorvine.treebank.offsets import recorded_offsets
from tensorvine.treebank.records import from_text
from tensorvine.treebank.walking import depths_of

if TYPE_CHECKING:
    from tensorvine.inference.model import Model
    from tensorvine.tokenizer.exceptions import GivenExceptions

__all__ = ["load"]

# An empty `Doc` carries a text to the component under this key of its `user_data`.
_WAITING_TEXT = "tensorvine.text"
_EXCEPTIONS = "tokenizer-exceptions.json"
_INITIALS = re.compile(r"(?:[^\W\d_]{1,2}\.){2,}")


def load(
    model: StrPath | None = None,
    *,
    lang: str | None = None,
    device: str = "auto",
    overrides: Mapping[str, Any] | None = None,
    exceptions: "GivenExceptions | None" = None,
) -> Language:
    """Return a spaCy pipeline with one component, `tensorvine`.

    Args:
        model: A dependency model that reads raw text, as for `tensorvine.load`.
        lang: The language of spaCy's stop words and other lexical attributes. The default is `en`
            for the bundled model, and `xx`, which is no language in particular, for others.
        device: `cpu`, `cuda`, `cuda:N`, `mps`, or `auto` for CUDA where there is one.
        overrides: New values for the model's config keys.
        exceptions: Rules for the tokenizer, as for `tensorvine.load`. They are saved with it.

    Example:
        >>> [chunk.text for chunk in load()("The fox ate the sour grapes.").noun_chunks]
        ['The fox', 'the sour grapes']
    """
    from tensorvine.inference.model import BUNDLED, find_model  # noqa: PLC0415

    folder = find_model(model)
    # Ours replaces the tokenizer, and some languages' own need packages that may be missing.
    plain = {"nlp": {"tokenizer": {"@tokenizers": "spacy.Tokenizer.v1"}}}
    nlp = spacy.blank(lang or ("en" if folder == BUNDLED else "xx"), config=plain)
    settings = {"device": str(device), "overrides": dict(overrides or {})}
    component: Any = nlp.add_pipe("tensorvine", config=settings)
    component.open(folder, exceptions)
    return nlp


class SpacyComponent:
    """The `tensorvine` component. It keeps the model's files, so that it can always be saved."""

    def __init__(
        self, vocab: Vocab, model: str | None, device: str, overrides: dict[str, Any]
    ) -> None:
        self._vocab, self._path, self._device, self._overrides = vocab, model, device, overrides
        self._files: dict[str, bytes] = {}
        self._model: Model | None = None

    @property
    def model(self) -> "Model":
        """The model. It is opened late, as `spacy.load` replaces the one that the config names."""
        if self._model is None and self._files:
            with TemporaryDirectory() as folder:
                self.to_disk(folder)
                self.open(folder)
        elif self._model is None:
            self.open(self._path)
        assert self._model is not None
        return self._model

    def __call__(self, doc: Doc) -> Doc:
        return next(self.pipe([doc]))

    def pipe(self, docs: Iterable[Doc], batch_size: int = 1000) -> Iterator[Doc]:
        """Parse the texts that wait in docs, and the docs that have tokens but no heads."""
        for batch in minibatch(docs, batch_size):
            self._parse_tokens([doc for doc in batch if not doc.has_annotation("DEP")])
            waiting = [doc.user_data for doc in batch if _WAITING_TEXT in doc.user_data]
            made = self.make_docs([data[_WAITING_TEXT] for data in waiting])
            for doc in batch:
                if _WAITING_TEXT in doc.user_data:
                    doc, context = next(made), doc._context
                    doc._context = context
                yield doc

    def make_docs(self, texts: Iterable[str]) -> Iterator[Doc]:
        for document in self.model.pipe(texts):
            yield _as_doc(self._vocab, document)

    def _parse_tokens(self, docs: list[Doc]) -> None:
        """Annotate docs in place. A doc whose sentences are not marked is one sentence."""
        self._adopt([doc for doc in docs if doc.vocab is not self._vocab])
        spans = [
            span
            for doc in docs
            for span in (doc.sents if doc.has_annotation("SENT_START") else [doc[:]])
        ]
        kept = [own for span in spans if (own := [token for token in span if not token.is_space])]
        sentences = [Sentence([Word(token.text) for token in own]) for own in kept]
        found: dict[int, dict[int, _SpacyToken]] = {id(doc): {} for doc in docs}
        for own, sentence in zip(kept, self.model.parse(sentences) if kept else [], strict=True):
            for token, word in zip(own, sentence, strict=True):
                head = own[word.head - 1] if word.head else token
                found[id(token.doc)][token.i] = _token([word], word, head.i)
        for doc in docs:
            forms, spaces = [token.text for token in doc], [bool(t.whitespace_) for t in doc]
            parsed = _annotated(doc.vocab, forms, spaces, found[id(doc)])
            columns = ["POS", "TAG", "MORPH", "HEAD", "DEP"]
            columns += ["LEMMA"] * parsed.has_annotation("LEMMA")
            doc.from_array(columns, parsed.to_array(columns))  # type: ignore[arg-type]

    def _adopt(self, docs: list[Doc]) -> None:
        """Give sentences and UD's noun chunks to the docs of a pipeline that has sourced us.

        spaCy calls no factory for `add_pipe(source=...)`, so that pipeline keeps its tokenizer.
        """
        for doc in docs:
            doc.vocab.get_noun_chunks = doc.noun_chunks_iterator = noun_chunks  # type: ignore[assignment,attr-defined]
        uncut = [doc for doc in docs if not doc.has_annotation("SENT_START")]
        documents = self.model.pipe([doc.text for doc in uncut]) if uncut else iter(())
        for doc, document in zip(uncut, documents, strict=True):
            starts = {sentence.start for sentence in document.sentences[1:]}
            for token in doc[1:]:
                token.is_sent_start = token.idx in starts

    def open(self, path: StrPath | None, exceptions: "GivenExceptions | None" = None) -> None:
        from tensorvine.inference import folders, model  # noqa: PLC0415

        folder = model.find_model(path)
        opened = model.load(
            folder, device=self._device, overrides=self._overrides, exceptions=exceptions
        )
        if opened.parser.trees != Format.CONLLU or Format.TEXT not in opened.parser.reads:
            problem = f"spaCy needs a dependency parser of raw text, not a {opened.config.model}"
            raise UserError(f"{problem} model", folder)
        if exceptions is None and (folder / _EXCEPTIONS).is_file():
            opened.exceptions = tuple(json.loads(read_text(folder / _EXCEPTIONS)))
        manifest = json.loads(read_text(folder / folders.MANIFEST))
        # The model's card holds its licence.
        card = ["README.md"] * (folder / "README.md").is_file()
        names = [*manifest["files"].values(), *card, folders.MANIFEST]
        self._model, self._files = opened, {name: (folder / name).read_bytes() for name in names}
        self._files[_EXCEPTIONS] = json.dumps(opened.exceptions).encode()

    def from_disk(self, path: StrPath, *, exclude: Iterable[str] = ()) -> "SpacyComponent":
        self.open(path)
        return self

    def to_disk(self, path: StrPath, *, exclude: Iterable[str] = ()) -> None:
        """Write a model folder, which `tensorvine.load` also opens."""
        Path(path).mkdir(parents=True, exist_ok=True)
        for name, content in self._model_files().items():
            (Path(path) / Path(name).name).write_bytes(content)

    def from_bytes(self, data: bytes, *, exclude: Iterable[str] = ()) -> "SpacyComponent":
        self._model, self._files = None, msgpack_loads(data)
        return self

    def to_bytes(self, *, exclude: Iterable[str] = ()) -> bytes:
        return msgpack_dumps(self._model_files())

    def __getstate__(self) -> dict[str, Any]:
        """Leave the open model behind, as workers of `n_process` that are spawned must."""
        files = self._model_files()
        return vars(self) | {"_model": None, "_files": files}

    def _model_files(self) -> dict[str, bytes]:
        if not self._files:
            self.open(self._path)
        return self._files


class SpacyTokenizer(DummyTokenizer):
    """Gives `make_doc` the model's tokens. They come parsed, as the parser ends the sentences."""

    def __init__(self, vocab: Vocab, component: SpacyComponent, replaced: Any) -> None:
        self.vocab, self._component, self._replaced = vocab, component, replaced

    def to_disk(self, path: StrPath, **options: Any) -> None:
        """Save the tokenizer that the config names, for a load that excludes our component."""
        if hasattr(self._replaced, "to_disk"):
            self._replaced.to_disk(path, **options)

    def __call__(self, text: str) -> Doc:
        return next(self.pipe([text]))

    def pipe(self, texts: Iterable[str], **_: Any) -> Iterator[Doc]:
        return self._component.make_docs(texts)


@Language.factory(
    "tensorvine",
    default_config={"model": None, "device": "auto", "overrides": {}},
    assigns=[
        *[f"token.{name}" for name in ("lemma", "pos", "tag", "morph", "head", "dep")],
        *["token.is_sent_start", "doc.sents"],
    ],
)
def make_component(
    nlp: Language, name: str, model: str | None, device: str, overrides: dict[str, Any]
) -> SpacyComponent:
    """Make the component, and give the pipeline its tokenizer, noun chunks and batching."""
    component = SpacyComponent(nlp.vocab, model, device, overrides)
    nlp.tokenizer = SpacyTokenizer(nlp.vocab, component, nlp.tokenizer)
    nlp.vocab.get_noun_chunks = noun_chunks  # type: ignore[assignment]  # spaCy's stub is wrong
    nlp.pipe = partial(_batched_pipe, nlp)  # type: ignore[method-assign]
    return component


def _batched_pipe(
    nlp: Language, texts: Iterable[Any], *, as_tuples: bool = False, **options: Any
) -> Iterator[Any]:
    """Stand in for `nlp.pipe`, which would hand the tokenizer one text at a time.

    If our component is the first to run, the texts reach it unparsed, in whichever process.
    """

    running = [own for name, own in nlp.pipeline if name not in options.get("disable", ())]
    is_first = bool(running) and isinstance(running[0], SpacyComponent)
    positions = count()

    def waiting(text: Any) -> Any:
        position = next(positions)
        if not isinstance(text, str) or len(text) > nlp.max_length:
            return text
        from_text(text, None, f"the text at position {position}")  # A batch does not know that.
        return Doc(nlp.vocab, user_data={_WAITING_TEXT: str(text)}) if is_first else text

    if isinstance(nlp.tokenizer, SpacyTokenizer):
        texts = ((waiting(text), own) for text, own in texts) if as_tuples else map(waiting, texts)
    spacys_own: Any = type(nlp).pipe
    yield from spacys_own(nlp, texts, as_tuples=as_tuples, **options)


def noun_chunks(doclike: Doc | Span) -> Iterator[tuple[int, int, int]]:
    """Yield the noun phrases that `Sentence.noun_phrases` finds, as spaCy's syntax iterators do."""
    doc = doclike.doc
    if not doc.has_annotation("DEP"):
        raise UserError("noun chunks need a dependency tree, and the doc has none")
    # A byte-order mark is a space to us, but not to `is_space`.
    tokens = [token for token in doclike if not token.is_space and token.pos_ != "SPACE"]
    places = {token.i: at for at, token in enumerate(tokens)}
    heads = [-1 if token.head.i == token.i else places.get(token.head.i, -1) for token in tokens]
    relations, tags = [token.dep_ for token in tokens], [token.pos_ for token in tokens]
    label = doc.vocab.strings.add("NP")
    for first, last, _ in nominals.from_relations(heads, relations, tags):
        yield tokens[first].i, tokens[last].i + 1, label


class _SpacyToken(NamedTuple):
    """A token's annotation, under the names of the arguments of `Doc`."""

    lemmas: str
    pos: str
    tags: str
    morphs: str
    heads: int
    deps: str


def _as_doc(vocab: Vocab, document: Document) -> Doc:
    """Cut the text into spaCy's tokens, with one for all whitespace but a space after a word."""
    text = document.text or ""
    forms: list[str] = []
    spaces: list[bool] = []

    def add_gap(gap: str) -> None:
        if forms and gap.startswith(" "):
            spaces[-1], gap = True, gap[1:]
        if gap:
            forms.append(gap)
            spaces.append(False)

    found, done = {}, 0
    abbreviations = spacy.util.get_lang_class(vocab.lang or "xx").Defaults.tokenizer_exceptions
    for sentence in document.sentences:
        groups = _with_periods(_groups(sentence), text, abbreviations)
        places = []  # of each word's token
        for words, _, start, end in groups:
            add_gap(text[done:start])
            places += [len(forms)] * len(words)
            forms.append(text[start:end])
            spaces.append(False)
            done = end
        for words, top, _, _ in groups:
            place = places[top.id - 1]
            found[place] = _token(words, top, places[top.head - 1] if top.head else place)
    add_gap(text[done:])
    return _annotated(vocab, forms, spaces, found)


_Group = tuple[list[Word], Any, Any, Any]


def _groups(sentence: Sentence) -> list[_Group]:
    """Return each spaCy token's words, the highest of them in the tree, its start and its end.

    A token must be a stretch of the text, so a multiword token such as `du` stays whole.
    """
    groups = [([word], word, word.start, word.end) for word in sentence]
    for token in reversed(sentence.multiword_tokens()):
        inside = slice(token.first, token.last + 1)
        words, (start, end) = sentence.words[inside], recorded_offsets(token.misc) or (None, None)
        if [start, *[word.end for word in words]] != [*[word.start for word in words], end]:
            depths = depths_of([head - 1 for head in sentence.known_heads()])
            top = min(range(token.first, token.last + 1), key=depths.__getitem__)
            groups[inside] = [(words, sentence.words[top], start, end)]
    return groups


def _with_periods(groups: list[_Group], text: str, abbreviations: Container[str]) -> list[_Group]:
    """Keep an abbreviation's period in its token, as spaCy does, though UD splits a last one off.

    Otherwise the pattern `Apple Inc.` would have other tokens than the same words in a sentence.
    """
    joined: list[_Group] = []
    for group in groups:
        _, period, start, end = group
        if joined and text[start:end] == "." and joined[-1][3] == start:
            words, top, first, _ = joined[-1]
            form = text[first:end]
            is_short = form in abbreviations or _INITIALS.fullmatch(form)
            if is_short and period.head and all(own[1].head != period.id for own in groups):
                joined[-1] = [*words, replace(period, lemma="_")], top, first, end
                continue
        joined.append(group)
    return joined


def _token(words: list[Word], top: Word, head: int) -> _SpacyToken:
    """Annotate a token with its words' lemmas and features, and with the rest from `top`."""
    lemma, features = top.lemma, top.feats
    if len(words) > 1:
        lemma = " ".join([word.lemma for word in words if word.lemma != "_"])
        pairs = [pair for word in [*words, top] for pair in word.feats.split("|") if pair != "_"]
        features = "|".join({pair.partition("=")[0]: pair for pair in pairs}.values())
    return _SpacyToken(
        lemmas="" if lemma == "_" else lemma,
        pos=top.upos if top.upos in UNIVERSAL_TAGS else "" if top.upos == "_" else "X",
        tags=top.xpos if top.xpos != "_" else top.upos if top.upos != "_" else "",
        morphs="" if features == "_" else features,
        heads=head,
        deps=top.deprel if top.head else "ROOT",
    )


def _annotated(
    vocab: Vocab, forms: list[str], spaces: list[bool], found: dict[int, _SpacyToken]
) -> Doc:
    """Make a doc. Tokens that are not in `found` are whitespace, and hang on the nearest word."""
    has_lemmas = any(token.lemmas for token in found.values())
    tokens, word = [], min(found, default=0)
    for at, form in enumerate(forms):
        word = at if at in found else word
        token = found.get(at) or _SpacyToken("", "SPACE", "_SP", "", word, "dep")
        tokens.append(token._replace(lemmas=form) if has_lemmas and not token.lemmas else token)
    columns: dict[str, Any] = {
        name: [token[at] for token in tokens] for at, name in enumerate(_SpacyToken._fields)
    }
    return Doc(vocab, forms, spaces, **columns) if forms else Doc(vocab)
