"""`load`, and the trained model of any kind that it returns."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from io import IOBase
from itertools import count
from pathlib import Path
from typing import Any

import torch

from tensorvine.constraints import Masker
from tensorvine.corpus.reader import Content, RawText
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError, is_out_of_memory, is_size
from tensorvine.inference import folders, pipeline
from tensorvine.inference.borrowing import borrowed_segmenter
from tensorvine.inference.configs import overridden
from tensorvine.inference.devices import find_device
from tensorvine.inference.documents import parse_records
from tensorvine.parsers import parser_class
from tensorvine.parsers.base import Request, State
from tensorvine.parsers.config import Config
from tensorvine.tokenizer.exceptions import GivenExceptions, read_exceptions
from tensorvine.treebank import Document, Sentence, Word, partial, records, text, tokens
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import Format

BUNDLED = Path(__file__).parent.parent / "models" / "en_ewt"
_NAMED = {"en": BUNDLED}

Given = Sentence | Sequence[str]


class Model:
    """A model, as `load` returns it.

    The call, `pipe`, `parse`, `config`, `counts` and `masker` are public.
    """

    def __init__(
        self, config: Config, state: State, device: torch.device, lender: "Model | None" = None
    ) -> None:
        """The `lender` is the model whose tokenizer the user has named."""
        self.config, self.parser = config, parser_class(config.model)(config, state, device)
        if lender and Format.TEXT not in lender.parser.reads:
            raise UserError(f"a {lender.config.model} model has no tokenizer to lend")
        self._lender = lender.parser if lender else None
        self.exceptions: tuple[str, ...] = ()  # for the calls that bring none

    @property
    def counts(self) -> dict[str, int]:
        """How many sentences have needed each of the model's fallbacks."""
        return dict(self.parser.counts)

    @property
    def masker(self) -> Masker:
        """The model's tagger and policies, to mask another model with."""
        if self.parser.masker is None:
            raise UserError(f"this {self.config.model} model has no tagger")
        return self.parser.masker

    def __call__(
        self,
        text: str,
        *,
        probabilities: bool = False,
        k_best: int | None = None,
        exceptions: GivenExceptions | None = None,
    ) -> Document:
        """Parse one raw text. For many, `pipe` is much faster.

        Args:
            text: The text, into which the words' offsets will point.
            probabilities: Write each arc's probability to MISC, as `HeadProb`.
            k_best: Give this many of each sentence's best trees, one after another.
            exceptions: Rules for the tokenizer, in place of those that `load` was given.

        Example:
            >>> [sentence.text for sentence in load()("Grapes ripen. The fox waits.").sentences]
            ['Grapes ripen.', 'The fox waits.']
        """
        if isinstance(text, Iterable) and not isinstance(text, str | bytes):
            advice = "pipe takes many texts, and parse takes words or sentences"
            raise UserError(f"expected one string, found {type(text).__name__}; {advice}")
        request = self._request(Request(probabilities, k_best), exceptions)
        (document,) = self._documents([records.from_text(text, None, "<string>")], request)
        return document

    def pipe(
        self,
        texts: Iterable[str | tuple[Any, str]] | Mapping[Any, str],
        *,
        probabilities: bool = False,
        k_best: int | None = None,
        exceptions: GivenExceptions | None = None,
        batch_size: int | None = None,
    ) -> Iterator[Document]:
        """Stream a document for each raw text, in their order. Batches run across texts.

        Args:
            texts: Strings or `(id, text)` pairs, from any iterable. A string's id is its label in
                a pandas Series, its key in a dict, and otherwise its position from 0.
            probabilities: Write each arc's probability to MISC, as `HeadProb`.
            k_best: Give this many of each sentence's best trees, one after another.
            exceptions: Rules for the tokenizer, in place of those that `load` was given.
            batch_size: The most texts to read ahead, for a source that is slow. Without it, about
                120,000 characters are.

        Example:
            >>> documents = load().pipe([("a", "Grapes ripen. The fox waits."), ("b", "")])
            >>> [(document.id, len(document.sentences)) for document in documents]
            [('a', 2), ('b', 0)]
        """
        if batch_size is not None and not is_size(batch_size, 1):
            raise UserError(f"expected batch_size to be at least 1, found {batch_size!r}")
        request = self._request(Request(probabilities, k_best), exceptions)
        return self._documents(records.from_texts(texts), request, batch_size)

    def _documents(
        self, given: Iterable[records.Record], request: Request, most: int | None = None
    ) -> Iterator[Document]:
        if not self.takes_text:
            raise UserError(
                f"a {self.config.model} model needs tagged sentences, not raw text; "
                'load(..., tokenizer="en") has the English model tokenize and tag for it'
            )
        parsed = parse_records(
            self.parser, self.segment, given, request, Reporter(), count(1), most
        )
        return (Document(record.id, record.text, sentences) for record, sentences in parsed)

    def parse(
        self,
        sentences: Given | Iterable[Given],
        *,
        probabilities: bool = False,
        k_best: int | None = None,
        keep_heads: bool = False,
        keep_phrases: bool = False,
        replace: str | Iterable[str] = (),
        exceptions: GivenExceptions | None = None,
    ) -> Iterator[Sentence]:
        """Stream parsed copies of the sentences, in their order.

        Args:
            sentences: One `Sentence`, or any iterable of them. A model that needs no tags also
                takes lists of words, and a string: raw text, or for a phrase model that was
                given no tokenizer, one tokenised sentence a line.
            probabilities: Write each arc's probability to MISC, as `HeadProb`.
            k_best: Yield this many of each sentence's best trees, one after another.
            keep_heads: Keep the heads that the input has, and predict the rest.
            keep_phrases: Keep the brackets that the input has, and predict the rest.
            replace: Columns to predict although the input has them: `lemma`, `feats` or both.
            exceptions: Rules for the tokenizer, in place of those that `load` was given.

        Example:
            >>> [sentence.heads for sentence in load().parse("Grapes ripen. The fox waits.")]
            [[2, 0, 2], [2, 3, 0, 3]]
        """
        asked = Request(probabilities, k_best, keep_heads, keep_phrases, column_names(replace))
        parser, request = self.parser, self._request(asked, exceptions)
        contents = [self._read(sentences, keep_phrases=keep_phrases)]
        checked = pipeline.segment(parser, contents, request, Reporter(), count(1), self.segment)
        yield from map(Sentence.placed, pipeline.parse(parser, checked, request))

    def _request(self, request: Request, exceptions: GivenExceptions | None) -> Request:
        rules = self.exceptions if exceptions is None else read_exceptions(exceptions)
        request = request._replace(exceptions=rules)
        self.check_request(request)
        return request

    def check_request(self, request: Request) -> None:
        if request.exceptions and not self.takes_text:
            raise UserError(f"a {self.config.model} model has no tokenizer to take exceptions")
        # The exceptions are for a tokenizer, which may be another model's.
        self.parser.check_request(request._replace(exceptions=()))

    @property
    def reads(self) -> tuple[Format, ...]:
        """The formats that the model takes without being told that its input is raw text."""
        own = self.parser.reads
        return (Format.TEXT, *own) if self._lender and Format.TEXT not in own else own

    @property
    def takes_text(self) -> bool:
        return Format.TEXT in self.reads or Format.TOKENS in self.reads

    def segment(
        self, passages: Iterable[text.Passage], ids: Iterator[int], request: Request
    ) -> Iterator[Sentence]:
        return self._segmenter(passages, ids, request)

    @cached_property
    def _segmenter(self) -> pipeline.Segment:
        """Use the tokenizer that was named, or the model's own, or else the bundled one."""
        if not self._lender and Format.TEXT in self.parser.reads:
            return self.parser.segment
        lender = self._lender or load(BUNDLED, device=self.parser.device).parser
        return borrowed_segmenter(self.parser, lender)

    def _read(self, given: Any, *, keep_phrases: bool = False) -> Content:
        if isinstance(given, str) and (place := given.find("\0")) >= 0:
            line = 1 + given.count("\n", 0, place)
            raise UserError("found a NUL character, which is not text", "<string>", line)
        if isinstance(given, str) and keep_phrases:
            return map(partial.parse_block, partial.split(re.split("\r\n?|\n", given), "<string>"))
        if isinstance(given, str) and Format.TEXT in self.reads:
            return RawText(text.from_string(given))
        if isinstance(given, str) and Format.TOKENS in self.reads:
            return map(tokens.parse_block, tokens.split(re.split("\r\n?|\n", given), "<string>"))
        return map(self._as_sentence, [given] if _is_one(given) else given)

    def _as_sentence(self, given: object) -> Sentence:
        takes_words = Format.TOKENS in self.parser.reads
        sentence = (
            tokens.from_words(given) if takes_words and isinstance(given, list | tuple) else given
        )
        if not isinstance(sentence, Sentence):
            needed = "one string, lists of words, or" if takes_words else "tagged"
            raise UserError(
                f"a {self.config.model} model needs {needed} sentences, as `read_conllu` "
                f"gives them, not {type(sentence).__name__}"
            )
        if set(map(type, sentence.words)) != {Word}:
            raise sentence.error("expected a sentence of one or more `Word` objects")
        for at, word in enumerate(sentence.words):
            if not (isinstance(word.form, str) and isinstance(word.misc, str)):
                raise sentence.error(f"expected form and misc to be strings, in {word!r:.60}", at)
        return sentence


def _is_one(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], str)
    # What holds no sentences is passed on whole, so that the error names it and not a part.
    return isinstance(given, Sentence | str | bytes | IOBase) or not isinstance(given, Iterable)


def column_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Return the names in a list or between commas, each once, in lower case and in order."""
    names = given.split(",") if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Iterable):
        raise UserError(f"expected replace to name columns, such as 'lemma,feats', not {given!r}")
    return tuple(sorted({str(name).strip().lower() for name in names} - {""}))


def find_model(name: StrPath | None) -> Path:
    """Return the folder of a model that is given by its path or name. A folder wins over a name."""
    if name is None:
        return BUNDLED
    path = Path(name)
    return _NAMED[str(name)] if str(name) in _NAMED and not path.is_dir() else path


def load(
    path: StrPath | None = None,
    *,
    device: str | torch.device = "auto",
    overrides: Mapping[str, Any] | None = None,
    tokenizer: StrPath | None = None,
    exceptions: GivenExceptions | None = None,
) -> Model:
    """Open a trained model.

    Args:
        path: A folder that `tensorvine train` wrote, or `en` for the bundled English model,
            which is the default. A folder wins over a name.
        device: `cpu`, `cuda`, `cuda:N`, `mps`, or `auto` for CUDA where there is one.
        overrides: New values for the model's config keys, as `--set` gives them.
        tokenizer: A `neural` model whose tokenizer is to cut raw text. If left out, a phrase model
            borrows the bundled English one.
        exceptions: Rules for the tokenizer, for all calls: a file, its lines, or a mapping from
            each string to its tokens.

    Example:
        >>> load(overrides={"k": 10}).config.k
        10
    """
    (config, state), found = read_model(path, overrides), find_device(device)
    lender = None if tokenizer is None else load(tokenizer, device=found)
    try:
        model = Model(config, state, found, lender)
    except (LookupError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        # The other files are checked by their names, but anyone may have edited this one.
        problem = f"{folders.MANIFEST} does not fit the model's weights ({error!s:.200})"
        raise UserError(problem, path) from error
    if exceptions is not None:
        model.exceptions = read_exceptions(exceptions)
    return model


def read_model(path: StrPath | None, overrides: Mapping[str, Any] | None) -> tuple[Config, State]:
    path = find_model(path)
    saved = folders.saved_config(path)
    config = overridden(saved, overrides or {})
    for key in saved.keys_where("fixed", True):
        if getattr(config, key) != getattr(saved, key):
            problem = f"the model was trained with {key}={getattr(saved, key)}, which cannot change"
            raise UserError(problem, path)
    return config, folders.saved_state(path)
