"""Gathers the trees, trains the network, and tunes the policies."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import torch

from tensorvine.constraints import Policies
from tensorvine.corpus.batches import by_length
from tensorvine.metrics import BracketScores
from tensorvine.parsers.base import State
from tensorvine.parsers.network.encoder import new_encoder, stored
from tensorvine.parsers.phrase import masking
from tensorvine.parsers.spans.config import SpansConfig
from tensorvine.parsers.spans.network import Encoded, Network
from tensorvine.parsers.spans.objective import Examples, SpansObjective
from tensorvine.parsers.spans.search import Search
from tensorvine.treebank import Sentence

# Time is cubic, and memory quadratic. Training keeps every label's score for each cell.
LONGEST, _LONGEST_IN_TRAINING = 2000, 1000


def check_length(sentence: Sentence, most: int) -> None:
    if len(sentence) > most:
        raise sentence.error(f"a sentence of {len(sentence)} words is too long; the most is {most}")


def cost(words: int) -> int:
    return words * (60 + words // 4)


class SpansLearner:
    def __init__(self, config: SpansConfig, device: torch.device) -> None:
        self._config, self._device = config, device
        self._examples, self._tuned = Examples(), masking.UNTUNED

    def check(self, sentence: Sentence) -> None:
        sentence.known_phrases()
        check_length(sentence, _LONGEST_IN_TRAINING)

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        for tree in sentences:
            self._examples.add(tree)
        return {"phrases": sum(len(tree.known_phrases()) for tree in sentences)}

    def objectives(self) -> Mapping[str, Callable[[], SpansObjective]]:
        return {"parser": self._objective}

    def _objective(self) -> SpansObjective:
        config, names = self._config, self._examples.vocabularies()
        words = Counter(form for row in self._examples.rows for form in row.forms)
        network = Network(config, new_encoder(config, words), names)
        self._search = Search(network, names)
        return SpansObjective(config, network, self._examples, self._validate).to(self._device)

    @torch.no_grad()
    def _validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        """With no mask, as the policies are not yet tuned."""
        batches = ([dev[index] for index in batch] for batch in by_length(dev, cost))
        return {"f1": self._f1(map(self._encoded, batches), Policies())}

    @torch.no_grad()
    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        if batches := list(map(self._encoded, masking.tuning_batches(dev))):
            self._tuned = masking.best_settings(lambda policies: self._f1(batches, policies))
        return self._tuned

    def _encoded(self, batch: list[Sentence]) -> tuple[list[Sentence], Encoded]:
        return batch, self._search.network([tree.forms for tree in batch])

    def _f1(self, batches: Iterable[tuple[list[Sentence], Encoded]], policies: Policies) -> float:
        scores = BracketScores()
        for batch, encoded in batches:
            for pair in zip(batch, self._search.parse(batch, encoded, policies), strict=True):
                scores.add(*pair)
        return scores.percentages()["f1"]

    def state(self) -> State:
        network = self._search.network
        return State(
            stored(self._config, network=network) | masking.as_weights(self._tuned),
            {**self._examples.vocabularies()._asdict(), "encoder": network.encoder.description()},
        )
