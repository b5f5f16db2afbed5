"""Counts the grammar, trains the tagger, and tunes the policies."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from tensorvine.constraints import BoundaryTagger
from tensorvine.errors import UserError
from tensorvine.parsers.pcfg import tuning
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.counting import Counts
from tensorvine.parsers.pcfg.search import Search
from tensorvine.parsers.protocol import State
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries

_PART_OF_SPEECH_WEIGHT = 0.5


class Example(NamedTuple):
    words: list[str]
    answers: Bool[Tensor, "words 3"]
    tags: Int[Tensor, " words"]


def new_tagger(config: PcfgConfig) -> BoundaryTagger:
    return BoundaryTagger(
        order=config.tagger_order,
        hidden=config.hidden,
        layers=config.layers,
        fast=config.precision == "auto",
    )


def check_has_tagger(config: PcfgConfig) -> None:
    if config.constraints != "none" and not config.epochs:
        raise UserError("with epochs=0 there is no tagger, so constraints must be none")


class TaggerObjective(nn.Module):
    """The tagger also learns parts of speech, as a hint. It does not keep that output."""

    learning_rate = 0.008

    def __init__(self, config: PcfgConfig, examples: list[Example], tags: int) -> None:
        super().__init__()
        self.epochs, self.sizes = config.epochs, [len(example.words) for example in examples]
        self._examples = examples
        self.tagger = new_tagger(config)
        self.part_of_speech = nn.Linear(2 * config.hidden, tags)

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        words, answers, tags = zip(*(self._examples[index] for index in batch), strict=True)
        vectors, lengths = self.tagger._encode(words)
        wanted = pad_sequence(list(tags), batch_first=True, padding_value=-1).to(vectors.device)
        hint = nn.functional.cross_entropy(
            self.part_of_speech(vectors).flatten(0, 1), wanted.flatten(), ignore_index=-1
        )
        own = self.tagger._loss(vectors, lengths, pad_sequence(list(answers), batch_first=True))
        return own + _PART_OF_SPEECH_WEIGHT * hint

    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        return {f"{name}_accuracy": value for name, value in self.tagger.accuracy(dev).items()}


class PcfgLearner:
    def __init__(self, config: PcfgConfig, device: torch.device) -> None:
        check_has_tagger(config)
        self._config, self._device = config, device
        self._counts = Counts()
        self._examples: list[Example] = []
        self._tags: dict[str, int] = {}
        self._tagger: BoundaryTagger | None = None
        self._tuned = tuning.UNTUNED

    def check(self, sentence: Sentence) -> None:
        sentence.known_phrases()

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        for tree in sentences:
            self._counts.add(tree)
            if self._config.epochs:
                tags = [self._tags.setdefault(word.xpos, len(self._tags)) for word in tree.words]
                answers = torch.tensor(boundaries(tree))
                self._examples.append(Example(tree.forms, answers, torch.tensor(tags)))
        return {"phrases": sum(len(tree.known_phrases()) for tree in sentences)}

    def objective(self) -> TaggerObjective | None:
        if not self._config.epochs:
            return None
        objective = TaggerObjective(self._config, self._examples, len(self._tags))
        self._tagger = objective.tagger
        return objective.to(self._device)

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        assert self._tagger is not None
        self._tuned = tuning.tune(Search(self._config, self._counts.state()), self._tagger, dev)
        return self._tuned

    def state(self) -> State:
        weights, vocabularies = self._counts.state()
        if self._tagger is not None:
            tagger = self._tagger.state_dict()
            weights |= {f"tagger.{name}": part.cpu().clone() for name, part in tagger.items()}
        for name, value in self._tuned.items():
            weights[f"tuned.{name}"] = torch.tensor(value, dtype=torch.float64)
        return State(weights, vocabularies)
