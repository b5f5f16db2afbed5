"""A trained model of any kind, ready to parse."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from tensorvine.errors import UserError
from tensorvine.parsers import parser_class
from tensorvine.parsers.protocol import Config, State
from tensorvine.process import collector_paused
from tensorvine.runs import folders
from tensorvine.runs.batching import by_length, windows
from tensorvine.runs.configs import overridden
from tensorvine.runs.devices import find_device
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.files import StrPath


class Model:
    """What `load` gives. `parse` and `config` are public."""

    def __init__(self, config: Config, state: State, device: torch.device) -> None:
        self.config = config
        self.parser = parser_class(config.model)(config, state, device)

    def parse(self, sentences: Sentence | Iterable[Sentence]) -> Iterator[Sentence]:
        """Stream parsed copies of the sentences, in their order."""
        given = [sentences] if isinstance(sentences, Sentence | str) else sentences
        yield from self.parse_checked(map(self._checked, given))

    def parse_checked(self, sentences: Iterable[Sentence]) -> Iterator[Sentence]:
        """The same, for sentences that have passed the parser's `check`."""
        for window in windows(sentences):
            yield from self.parse_window(window)

    def _checked(self, sentence: object) -> Sentence:
        if not isinstance(sentence, Sentence):
            raise UserError(
                f"a {self.config.model} model needs tagged sentences, as `read_conllu` gives them, "
                f"not {type(sentence).__name__}"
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
