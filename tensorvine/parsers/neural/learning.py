"""Trains the parser on the likelihood of tags, heads and relations, and then the tokenizer."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import chain

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot

from tensorvine.charts.vine.problem import VineFrame, keep, open_slots
from tensorvine.distributions import VineCRF
from tensorvine.encoders.recurrent import fastest
from tensorvine.errors import UserError
from tensorvine.metrics import AttachmentScores
from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.learning import DependencyLearner
from tensorvine.parsers.network.encoder import new_encoder
from tensorvine.parsers.network.objective import Objective
from tensorvine.parsers.network.tokenizer_objective import TokenizerObjective
from tensorvine.parsers.network.weights import restored, stored
from tensorvine.parsers.neural.combinations import CombinationCounts
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.contracting import joined, slots_of
from tensorvine.parsers.neural.examples import GoldColumns, NeuralExamples
from tensorvine.parsers.neural.fine_tuning import grown_network
from tensorvine.parsers.neural.lemmatizer import LexiconCounts
from tensorvine.parsers.neural.network import DependencyNetwork, NeuralVocabularies, WordRoles
from tensorvine.parsers.neural.parser import NeuralParser
from tensorvine.tokenizer import Tokenizer, TokenizerExamples
from tensorvine.treebank import Sentence
from tensorvine.treebank.text import Passage

_USUAL_EPOCHS = 50
_SMOOTHING = 0.05
_RATE_OF_FEATURES = 0.006  # in fine-tuning


class DependencyObjective(Objective):
    headline = "las"

    def __init__(
        self,
        config: NeuralConfig,
        network: DependencyNetwork,
        examples: NeuralExamples,
        *,
        fine_tuning: bool = False,
    ) -> None:
        super().__init__()
        self._config, self.network, self._examples = config, network, examples
        self.schedule = config.schedule(_USUAL_EPOCHS, fine_tuning=fine_tuning)
        # A word's FEATS, unless the network has them, and its dependents' relations on each side.
        self._hint_counts = [
            len(examples.feats) * (not config.morphology),
            2 * len(examples.relations),
        ]
        self.hints = nn.Linear(network.encoder.size, max(1, sum(self._hint_counts)))
        if fine_tuning:
            # The layer for features may be new, and has the most to learn.
            rates = {**self.schedule.own_rates, "network.analyses.": _RATE_OF_FEATURES}
            self.schedule = self.schedule._replace(own_rates=rates)
            # Wild hints would push a trained encoder about.
            nn.init.zeros_(self.hints.weight)
            nn.init.constant_(self.hints.bias, -4)  # a word lacks nearly every kind of dependent
        self._drawn: list[tuple[range, bool]] = []

    def draw_epoch(self) -> list[int]:
        """Some paragraphs are given whole, to teach where one tree ends and the next begins."""
        paragraphs, self._drawn = self._examples.paragraphs, []
        chances = torch.rand(len(paragraphs)).tolist()
        for rows, chance in zip(paragraphs, chances, strict=True):
            whole = chance < self._config.joined
            self._drawn += [(rows, True)] if whole else [(range(r, r + 1), False) for r in rows]
        return [sum(len(self._examples.forms[row]) for row in rows) for rows, _ in self._drawn]

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        drawn = sorted((self._drawn[index] for index in batch), key=lambda example: example[1])
        forms, answers = self._examples.batch([rows for rows, _ in drawn], self.network.device)
        encoded, lengths = self.network(forms), list(map(len, forms))
        upos, xpos = self.network.tag_scores(encoded)
        relations = self.network.relation_scores(encoded, answers.heads)
        sentences = sum(not whole for _, whole in drawn)
        loss = self._tree_loss(encoded, answers.fitted_heads, lengths, sentences)
        loss = loss + _summed(relations, answers.relations) + _summed(upos, answers.upos)
        loss = loss + 0.5 * (_summed(xpos, answers.xpos) + self._hint_loss(encoded, answers))
        loss = loss + _summed(self.network.analysis_scores(encoded), answers.feats)
        return loss / sum(lengths)

    @torch.no_grad()
    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        # Lemmas and closed combinations are not learned by descent, and would only slow each epoch.
        names = State({}, self._examples.vocabularies()._asdict() | {"lexicon": [], "closed": []})
        parser = NeuralParser(self._config, names, self.network.device, self.network)
        scores, parses = AttachmentScores(), parser.predict(list(map(parser.without_answers, dev)))
        for gold, found in zip(dev, parses, strict=True):
            scores.add(gold, found)
        shown = ["upos", *["feats"] * ("feats" in parser.predicted_columns), "uas", "las"]
        return {name: scores.percentages()[name] for name in shown}

    def _tree_loss(
        self, encoded: WordRoles, heads: Int[Tensor, "batch words"], lengths: list[int], split: int
    ) -> Float[Tensor, ""]:
        """Sentences come before `split`, and paragraphs after it."""
        arcs, roots = self.network.arc_scores(encoded)
        loss = arcs.new_zeros(())
        for kind, rows in enumerate((slice(split), slice(split, None))):
            if not lengths[rows]:
                continue
            scores = arcs[rows], roots[rows, :, kind], lengths[rows]
            if self._config.crossing:
                loss = loss + head_choice_loss(*scores, heads[rows])
            else:
                vine = VineCRF(*scores, single_root=self._config.single_root and not kind)
                loss = loss - vine.log_prob(heads[rows]).sum()
        return loss

    def _hint_loss(self, encoded: WordRoles, answers: GoldColumns) -> Float[Tensor, ""]:
        with fastest(self.network.device, allowed=self._config.fast):
            scores = self.hints(encoded.vectors)
        feats, children = scores.float()[..., : sum(self._hint_counts)].split(self._hint_counts, 2)
        loss = _summed(feats, answers.feats)
        if not children.numel():
            return loss
        heads, known = answers.heads, (answers.heads > 0) & (answers.relations >= 0)
        side = torch.arange(heads.shape[1], device=heads.device) >= heads
        kinds = (
            one_hot((2 * answers.relations + side) * known, children.shape[2]) * known[..., None]
        )
        parents = (heads - 1).clamp_min(0)[..., None].expand_as(kinds)
        wanted = torch.zeros_like(kinds).scatter_add_(1, parents, kinds).clamp_max(1).float()
        # A tree with gaps does not show that a word lacks a dependent.
        whole = answers.inside & ((answers.relations >= 0) | ~answers.inside).all(1, keepdim=True)
        weight = whole[..., None].float()
        return loss + binary_cross_entropy_with_logits(children, wanted, weight, reduction="sum")


def head_choice_loss(
    arcs: Float[Tensor, "batch words slots"],
    root: Float[Tensor, "batch words"],
    lengths: list[int],
    heads: Int[Tensor, "batch words"],
) -> Float[Tensor, ""]:
    """Each word chooses its head alone, so an arc that crosses another can score well."""
    frame = VineFrame(
        torch.tensor(lengths, device=arcs.device), arcs.shape[2] // 2, single_root=False
    )
    choices = joined(keep(arcs, open_slots(frame, arcs.shape[1])), root)
    answers = slots_of(heads, frame.k).where(heads >= 0, -1)
    return cross_entropy(choices.flatten(0, 1), answers.flatten(), ignore_index=-1, reduction="sum")


def _summed(
    scores: Float[Tensor, "batch words classes"], answers: Int[Tensor, "batch words"]
) -> Float[Tensor, ""]:
    """Sum the cross-entropy. An answer of -1 is unknown, and a column may have no classes."""
    if not scores.numel():
        return scores.sum()
    return cross_entropy(
        scores.flatten(0, 1),
        answers.flatten(),
        ignore_index=-1,
        reduction="sum",
        label_smoothing=_SMOOTHING,
    )


class NeuralLearner(DependencyLearner):
    parser_class = NeuralParser
    config: NeuralConfig
    inherited_keys = ("encoder", "embedding", "hidden", "layers")

    def __init__(self, config: NeuralConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self._examples, self._texts = NeuralExamples(config), TokenizerExamples()
        self._lexicon, self._combinations = LexiconCounts(), CombinationCounts()
        self._earlier = State({}, {})
        self._networks: dict[str, nn.Module] = {}
        self._vocabularies: dict[str, list[str]] = {}

    def start_from(self, earlier: State) -> None:
        self._earlier = earlier
        self._examples.start_from(NeuralVocabularies.of(earlier))
        if self.config.morphology:
            self._lexicon = LexiconCounts(earlier.vocabularies["lexicon"])
        if not self.config.tokenizer_epochs and "tokenizer" in earlier.vocabularies:
            self._new_tokenizer(earlier.vocabularies["tokenizer"])

    def check(self, sentence: Sentence) -> None:
        self.config.check_length(sentence)

    def learn_text(self, passages: Iterable[Passage]) -> None:
        if not self.config.tokenizer_epochs:
            raise UserError("--text teaches the tokenizer, and tokenizer_epochs=0 trains none")
        self._texts.add_text(passages)

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        counts: Counter[str] = Counter()
        for sentence in sentences:
            counts.update(self._examples.add(sentence))
            self._texts.add(sentence)
            self._combinations.add(sentence)
            if self.config.morphology:
                self._lexicon.add(sentence.words)
        return {**counts, **super().learn(sentences)}

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        tokenizer = {"tokenizer": self._tokenizer_objective} if self.config.tokenizer_epochs else {}
        return {"parser": self._parser_objective, **tokenizer, **super().objectives()}

    def _parser_objective(self) -> Objective:
        config, examples, earlier = self.config, self._examples, self._earlier
        names, forms = examples.vocabularies(), Counter(chain.from_iterable(examples.forms))
        if earlier.weights:
            network = grown_network(config, earlier, names, forms)
        else:
            network = DependencyNetwork(config, new_encoder(config, forms), names)
        self._networks["network"] = network
        self._vocabularies |= {
            **names._asdict(),
            "encoder": network.encoder.description(),
            "lexicon": self._lexicon.lines(),
            "closed": self._combinations.closed(earlier.vocabularies.get("closed", ())),
        }
        objective = DependencyObjective(
            config, network, examples, fine_tuning=bool(earlier.weights)
        )
        return objective.to(self.device)

    def _tokenizer_objective(self) -> Objective:
        earlier = self._earlier.vocabularies.get("tokenizer")
        tokenizer = self._new_tokenizer(self._texts.rules(earlier or ()))
        epochs, tuning = self.config.tokenizer_epochs, earlier is not None
        return TokenizerObjective(tokenizer, self._texts, epochs, tuning=tuning).to(self.device)

    def _new_tokenizer(self, rules: list[str]) -> Tokenizer:
        """Build the tokenizer, with the earlier model's weights if it had one."""
        build = partial(Tokenizer, rules, fast=self.config.fast)
        if "tokenizer" in self._earlier.vocabularies:
            build = partial(restored, "tokenizer", self._earlier.weights, build, self.device)
        self._vocabularies["tokenizer"] = rules
        self._networks["tokenizer"] = tokenizer = build()
        return tokenizer

    def state_without_tagger(self) -> State:
        weights: dict[str, Tensor] = {}
        for name, network in self._networks.items():
            weights |= stored(name, network, self.config.storage)
        return State(weights, self._vocabularies)


LEARNER = NeuralLearner
