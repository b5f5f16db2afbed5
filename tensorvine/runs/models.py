"""A trained model of any kind, ready to parse."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from tensorvine.constraints import Masker
from tensorvine.errors import UserError
from tensorvine.parsers import parser_class
from tensorvine.parsers.protocol import Config, State
from tensorvine.process import collector_paused
from tensorvine.runs import folders
from tensorvine.runs.batching import by_length, windows
from tensorvine.runs.configs import overridden
from tensorvine.runs.devices import find_device
from tensorvine.treebank import Sentence, Word, tokens
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import Format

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
    def masker(self) -> Masker:
        """The model's tagger and policies, to mask another model with."""
        if self.parser.masker is None:
            raise UserError(f"this {self.config.model} model has no tagger")
        return self.parser.masker

    def parse(self, sentences: Given | Iterable[Given]) -> Iterator[Sentence]:
        """Stream parsed copies of the sentences, in their order.

        A model that needs no tags also takes lists of words, or a string of one sentence a line.
        """
        given: Iterable[object] = [sentences] if _is_one(sentences) else sentences  # type: ignore[assignment]
        if isinstance(sentences, str) and Format.TOKENS in self.parser.reads:
            given = map(
                tokens.parse_block, tokens.split(re.split("\r\n?|\n", sentences), "<string>")
            )
        yield from self.parse_checked(map(self._checked, given))

    def parse_checked(self, sentences: Iterable[Sentence]) -> Iterator[Sentence]:
        """The same, for sentences that have passed the parser's `check`."""
        for window in windows(sentences):
            yield from self.parse_window(window)

    def _checked(self, sentence: object) -> Sentence:
        takes_words = Format.TOKENS in self.parser.reads
        if takes_words and isinstance(sentence, list | tuple):
            sentence = tokens.from_words(sentence)
        if not isinstance(sentence, Sentence):
            needed = "lists of words, or" if takes_words else "tagged"
            raise UserError(
                f"a {self.config.model} model needs {needed} sentences, as `read_conllu` gives "
                f"them, not {type(sentence).__name__}"
            )
        if set(map(type, sentence.words)) != {Word}:
            raise sentence.error("expected a sentence of one or more `Word` objects")
        self.parser.check(sentence)
        return sentence

    @torch.inference_mode()
    @collector_paused()
    def parse_window(self, window: list[Sentence]) -> list[Sentence]:
        """Parse checked sentences."""
        parsed = window.copy()
        for batch in by_length(window, self.parser.cost):
            predicted = self.parser.predict([window[index] for index in batch])
            for index, sentence in zip(batch, predicted, strict=True):
                parsed[index] = sentence
        return parsed


def _is_one(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], str)
    return isinstance(given, Sentence | str)


def load(
    path: StrPath | None = None,
    *,
    device: str | torch.device = "auto",
    overrides: Mapping[str, Any] | None = None,
) -> Model:
    """Open a model folder. `overrides` changes its config keys, as `--set` does."""
    if path is None:
        raise UserError("this version has no bundled model; train one, and name it with --model")
    saved = folders.saved_config(Path(path))
    config = overridden(saved, overrides or {})
    for key in saved.fixed_by_training:
        if getattr(config, key) != getattr(saved, key):
            problem = f"the model was trained with {key}={getattr(saved, key)}, which cannot change"
            raise UserError(problem, path)
    return Model(config, folders.saved_state(Path(path)), find_device(device))
