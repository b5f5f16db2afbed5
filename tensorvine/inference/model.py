"""A trained model of any kind, ready to parse."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from io import IOBase
from itertools import chain, count
from pathlib import Path
from typing import Any

import torch

from tensorvine.constraints import Masker
from tensorvine.corpus.batches import WINDOW_WORDS, by_length, windows
from tensorvine.corpus.reader import Intake, Segment
from tensorvine.errors import UserError, is_out_of_memory
from tensorvine.inference import folders
from tensorvine.inference.configs import overridden
from tensorvine.inference.devices import find_device
from tensorvine.parsers import parser_class
from tensorvine.parsers.base import (
    Config,
    Converter,
    ConverterConfig,
    DependencyParser,
    MeteredParser,
    Request,
    State,
    TextParser,
)
from tensorvine.parsers.dependency.decoding import check_given_heads
from tensorvine.process import collector_paused
from tensorvine.treebank import Sentence, Word, text, tokens
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import WRITERS, Format
from tensorvine.treebank.heads import HeadRules

BUNDLED = Path(__file__).parent.parent / "models" / "en_ewt"
MOST_PARSES = 10_000
_BEST_TREE = Request()

Given = Sentence | Sequence[str]


class Model:
    """What `load` gives. `parse`, `config`, `counts` and `masker` are public."""

    def __init__(self, config: Config, state: State, device: torch.device) -> None:
        self.config = config
        self.parser = parser_class(config.model)(config, state, device)

    @property
    def counts(self) -> dict[str, int]:
        """How many sentences have needed each of the model's fallbacks."""
        return dict(self.parser.counts)

    @property
    def work(self) -> Counter[str]:
        """The words searched and the steps taken so far, if the search counts them."""
        return Counter(self.parser.work if isinstance(self.parser, MeteredParser) else {})

    def work_per_word(self, since: Counter[str] | None = None) -> dict[str, float]:
        work = self.work
        work.subtract(since)
        words = work.pop("words", 0)
        return {f"{name}_per_word": steps / words for name, steps in work.items() if words}

    @property
    def masker(self) -> Masker:
        """The model's tagger and policies, to mask another model with."""
        if self.parser.masker is None:
            raise UserError(f"this {self.config.model} model has no tagger")
        return self.parser.masker

    @property
    def segment(self) -> Segment | None:
        return self.parser.segment if isinstance(self.parser, TextParser) else None

    def heads_of_gold_trees(self, say: Callable[[str], None]) -> str | HeadRules | None:
        """Where a converter's input comes from, when it is scored. None for any other model."""
        parser, config = self.parser, self.config
        if not (isinstance(parser, Converter) and isinstance(config, ConverterConfig)):
            return None
        if config.dev_heads is not None:
            raise UserError("dev_heads is for train; here, use --set heads=FILE")
        if config.heads is None and not parser.trained_on_rules:
            say("warning: this model learned from a file's heads, so it needs --set heads=FILE")
        return config.heads or parser.head_rules

    def parse(
        self,
        sentences: Given | Iterable[Given],
        *,
        probabilities: bool = False,
        k_best: int | None = None,
        keep_heads: bool = False,
    ) -> Iterator[Sentence]:
        """Stream parsed copies of the sentences, in their order.

        A model that needs no tags also takes lists of words, and a string: raw text, or for a
        phrase model, one sentence a line. The options are those of the `parse` command.
        """
        request = Request(probabilities, k_best, keep_heads)
        yield from self.parse_checked(self._checked(sentences, self.checker(request)), request)

    def checker(self, request: Request) -> Callable[[Sentence], None]:
        """Refuses a request that the model cannot meet. Gives the check for each sentence."""
        parser, k_best = self.parser, request.k_best
        if k_best is not None and not (type(k_best) is int and 1 <= k_best <= MOST_PARSES):
            raise UserError(f"expected k-best to be from 1 to {MOST_PARSES}, found {k_best!r}")
        for key in self.config.unsaved:
            if getattr(self.config, key) is not None:
                raise UserError(f"{key} goes with gold trees; to parse that file, give it as input")
        if request == Request():
            return parser.check
        if not isinstance(parser, DependencyParser):
            raise UserError(
                "probabilities, k-best and keep-heads are for dependency models, and a "
                f"{self.config.model} model gives phrase trees"
            )

        def check(sentence: Sentence) -> None:
            parser.check(sentence)
            if request.keep_heads:
                check_given_heads(sentence, single_root=parser.single_root)

        return check

    def parse_checked(
        self, sentences: Iterable[Sentence], request: Request = _BEST_TREE
    ) -> Iterator[Sentence]:
        """The same, for sentences that have passed the `checker`."""
        for window in windows(sentences, WINDOW_WORDS // (request.k_best or 1)):
            yield from self.parse_window(window, request)

    def intake(self, request: Request, given: Format | None) -> Intake:
        if given == Format.TEXT and isinstance(self.parser, Converter):
            raise UserError("raw text has no heads or tags; parse it first, with tensorvine parse")
        return Intake(self.checker(request), self.parser.reads, given, self.segment)

    def written(self, section: Iterable[Sentence], request: Request) -> Iterator[str]:
        """What the `parse` command writes for one section of checked sentences."""
        return map(WRITERS[self.parser.trees], self.parse_checked(section, request))

    def _checked(self, sentences: Any, check: Callable[[Sentence], None]) -> Iterator[Sentence]:
        numbers, takes_words = count(1), Format.TOKENS in self.parser.reads
        segment, given = self.segment, [sentences] if _is_one(sentences) else sentences
        if isinstance(sentences, str) and segment:
            yield from _passing(segment(text.from_string(sentences), numbers), check)
            return
        if isinstance(sentences, str) and takes_words:
            lines = re.split("\r\n?|\n", sentences)
            given = map(tokens.parse_block, tokens.split(lines, "<string>"))
        checked = _passing(map(self._as_sentence, given), check)
        yield from map(text.described, checked, numbers) if segment else checked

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

    @torch.inference_mode()
    @collector_paused()
    def parse_window(self, window: list[Sentence], request: Request = _BEST_TREE) -> list[Sentence]:
        """Parse checked sentences."""
        parsed: list[list[Sentence]] = [[]] * len(window)
        for batch in by_length(window, self.parser.cost):
            answers = self._answer([window[index] for index in batch], request)
            for index, parses in zip(batch, answers, strict=True):
                parsed[index] = parses
        return list(chain.from_iterable(parsed))

    def _answer(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        if isinstance(self.parser, DependencyParser):
            return self.parser.answer(batch, request)
        return [[sentence] for sentence in self.parser.predict(batch)]


def _is_one(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], str)
    # What holds no sentences is passed on whole, so that the error names it and not a part.
    return isinstance(given, Sentence | str | bytes | IOBase) or not isinstance(given, Iterable)


def _passing(
    sentences: Iterable[Sentence], check: Callable[[Sentence], None]
) -> Iterator[Sentence]:
    for sentence in sentences:
        check(sentence)
        yield sentence


def load(
    path: StrPath | None = None,
    *,
    device: str | torch.device = "auto",
    overrides: Mapping[str, Any] | None = None,
) -> Model:
    """Open a model folder, or the bundled English model.

    `overrides` changes its config keys, as `--set` does.
    """
    (config, state), found = read_model(path, overrides), find_device(device)
    try:
        return Model(config, state, found)
    except (LookupError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        # The other files are checked by their names, but anyone may have edited this one.
        problem = f"{folders.MANIFEST} does not fit the model's weights ({error!r:.200})"
        raise UserError(problem, path) from error


def read_model(path: StrPath | None, overrides: Mapping[str, Any] | None) -> tuple[Config, State]:
    path = BUNDLED if path is None else path
    saved = folders.saved_config(Path(path))
    config = overridden(saved, overrides or {})
    for key in saved.fixed_by_training:
        if getattr(config, key) != getattr(saved, key):
            problem = f"the model was trained with {key}={getattr(saved, key)}, which cannot change"
            raise UserError(problem, path)
    return config, folders.saved_state(Path(path))
