"""The base class of the dependency learners, which trains and tunes a ROOT/LEFT/RIGHT tagger."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from tensorvine.constraints import HeadScores, HeadTagger
from tensorvine.constraints.decisions import QUESTIONS, threshold_for
from tensorvine.constraints.heads import gold_answers
from tensorvine.corpus.batches import by_length
from tensorvine.errors import UserError
from tensorvine.metrics.shares import MatchCounts, precision_and_recall
from tensorvine.parsers.base import Learner, Parser, State
from tensorvine.parsers.dependency.config import DependencyConfig
from tensorvine.parsers.dependency.constraints import saved_tagger, tagging_cost
from tensorvine.parsers.network.objective import Objective, Schedule, enough_epochs
from tensorvine.parsers.network.weights import stored
from tensorvine.treebank import Sentence

# The precisions that tuning chooses among, and each threshold without a dev file.
PRECISIONS = (0.995, 0.99, 0.98, 0.95, 0.9, 0.85, 0.8, 0.7)
UNTUNED = dict.fromkeys(QUESTIONS, 0.9)
_TUNING_WORDS, _LONGEST = 30_000, 300
_FARTHEST_HINT, _HINT_WEIGHT = 6, 0.5

Decided = Bool[Tensor, "batch words 3"]


class HeadExample(NamedTuple):
    words: list[str]
    tags: list[str]
    heads: list[int]
    hints: Int[Tensor, "words 2"]


class HeadTaggerObjective(Objective):
    """Each word's relation and its head's offset are auxiliary tasks, whose layer is not saved."""

    def __init__(
        self, config: DependencyConfig, examples: list[HeadExample], relations: int
    ) -> None:
        super().__init__()
        self._config, self._examples, self.tagger = config, examples, config.new_tagger()
        self._hint_counts = [relations, 2 * _FARTHEST_HINT + 1]
        self.hints = nn.Linear(2 * config.tagger_hidden, sum(self._hint_counts))
        usual = enough_epochs(sum(self.draw_epoch()), to_read=1_600_000, fewest=5, most=30)
        epochs = usual if config.tagger_epochs == "auto" else config.tagger_epochs
        self.schedule = Schedule(
            epochs, 0.006, warmup=0.01, muon=True, fast=config.precision == "auto"
        )

    def draw_epoch(self) -> list[int]:
        return [len(example.words) for example in self._examples]

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        words, tags, heads, hints = zip(*(self._examples[index] for index in batch), strict=True)
        vectors, lengths = self.tagger._encode_tagged(words, tags)
        loss = self.tagger._loss(vectors, lengths, gold_answers(heads))
        wanted = pad_sequence(list(hints), batch_first=True, padding_value=-1).to(vectors.device)
        scores = self.hints(vectors).flatten(0, 1).split(self._hint_counts, 1)
        for own, column in zip(scores, wanted.flatten(0, 1).T, strict=True):
            loss = loss + _HINT_WEIGHT * cross_entropy(own, column, ignore_index=-1)
        return loss

    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        dev = tuning_sentences(dev)
        likely = head_scores(self._config, self.tagger, dev).possible() > 0.5
        found = strata(likely, answers_of(dev))
        return {f"{name}_f1": precision_and_recall(own)["f1"] for name, own in found.items()}


@torch.inference_mode()
def head_scores(
    config: DependencyConfig, tagger: HeadTagger, sentences: list[Sentence]
) -> HeadScores:
    """Tag any number of sentences, and return the scores on the CPU."""
    lengths = torch.tensor(list(map(len, sentences)))
    chances = torch.zeros(len(sentences), int(lengths.max()), len(QUESTIONS))
    for batch in by_length(sentences, tagging_cost):
        own = [sentences[index] for index in batch]
        scores = tagger([sentence.forms for sentence in own], list(map(config.tags_of, own)))
        chances[batch, : scores.root.shape[1]] = scores.possible().cpu()
    root, left, right = chances.unbind(2)
    return HeadScores(root, left, right, lengths)


def answers_of(trees: list[Sentence]) -> Decided:
    return gold_answers([tree.known_heads() for tree in trees])


def strata(decided: Decided, gold: Decided) -> dict[str, MatchCounts]:
    counts = torch.stack([decided & gold, gold, decided]).sum((1, 2)).T.tolist()
    return dict(zip(QUESTIONS, map(MatchCounts._make, counts), strict=True))


def tuning_sentences(dev: list[Sentence]) -> list[Sentence]:
    """Sample no more of the dev set than is quick to parse many times."""
    short = [sentence for sentence in dev if len(sentence) <= _LONGEST] or dev
    return short[:: 1 + sum(map(len, short)) // _TUNING_WORDS]


@torch.inference_mode()
def best_thresholds(
    config: DependencyConfig,
    state: State,
    device: torch.device,
    kind: type[Parser],
    dev: list[Sentence],
) -> tuple[float, dict[str, float]]:
    """Find which of `PRECISIONS` gives most right heads, and the thresholds that reach it.

    A tie goes to the highest. The tagger reads the tags that the model itself would give it.
    """
    dev = tuning_sentences(dev)
    gold = [head for sentence in dev for head in sentence.heads]
    free = kind(config.model_copy(update={"constraints": "none"}), state, device)
    scores = head_scores(config, saved_tagger(config, state.weights, device), free.predict(dev))
    chances, answers = scores.possible().flatten(0, 1).T, answers_of(dev).flatten(0, 1).T
    # Several precisions may have the same thresholds, and the highest speaks for them.
    choices: dict[tuple[float, ...], float] = {}
    for precision in PRECISIONS:
        choices.setdefault(
            tuple(map(partial(threshold_for, precision), chances, answers)), precision
        )

    def named(thresholds: tuple[float, ...]) -> dict[str, float]:
        return dict(zip(QUESTIONS, thresholds, strict=True))

    def right_heads(thresholds: tuple[float, ...]) -> int:
        parser = kind(config, with_thresholds(state, named(thresholds)), device)
        found = (head for sentence in parser.predict(dev) for head in sentence.heads)
        return sum(ours == wanted for ours, wanted in zip(found, gold, strict=True))

    best = max(choices, key=right_heads)
    return choices[best], named(best)


def with_thresholds(state: State, thresholds: Mapping[str, float]) -> State:
    tuned = {f"tuned.{name}": torch.tensor(value) for name, value in thresholds.items()}
    return state._replace(weights=state.weights | tuned)


class DependencyLearner(Learner):
    """If the config has constraints, a tagger is trained after the model's own networks."""

    config: DependencyConfig

    def __init__(self, config: DependencyConfig, device: torch.device) -> None:
        if not config.questions:
            config.check_needs_no_tagger()
        super().__init__(config, device)
        self._tagger_examples: list[HeadExample] = []
        self._hinted_relations: dict[str, int] = {}
        self._tagger: HeadTagger | None = None
        self._thresholds = UNTUNED

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        if not self.config.questions:
            return {}
        whole = [sentence for sentence in sentences if None not in sentence.heads]
        self._tagger_examples += map(self._example, whole)
        return {"tagger_sentences": len(whole)}

    def _example(self, tree: Sentence) -> HeadExample:
        heads, numbers = tree.known_heads(), self._hinted_relations
        relations = [numbers.setdefault(word.deprel, len(numbers)) for word in tree.words]
        offsets = [head and head - word for word, head in enumerate(heads, start=1)]
        hints = torch.tensor([relations, offsets])
        hints[1] = hints[1].clamp(-_FARTHEST_HINT, _FARTHEST_HINT) + _FARTHEST_HINT
        return HeadExample(tree.forms, self.config.tags_of(tree), heads, hints.T)

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        if not self.config.questions:
            return {}
        if not self._tagger_examples:
            raise UserError("the tagger for constraints needs sentences that have all their heads")
        return {"tagger": self._tagger_objective}

    def _tagger_objective(self) -> Objective:
        relations = len(self._hinted_relations)
        objective = HeadTaggerObjective(self.config, self._tagger_examples, relations)
        self._tagger = objective.tagger
        return objective.to(self.device)

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        if self._tagger is None:
            return {}
        model = self.config, self.state(), self.device, self.parser_class
        precision, self._thresholds = best_thresholds(*model, dev)
        return {"tagger_precision": 100 * precision, **self._thresholds}

    @abstractmethod
    def state_without_tagger(self) -> State: ...

    def state(self) -> State:
        state = self.state_without_tagger()
        if self._tagger is None:
            return state
        weights = state.weights | stored("tagger", self._tagger)
        return with_thresholds(state._replace(weights=weights), self._thresholds)
