"""Tags a batch, and parses it in the chart that the tags leave open."""

from copy import deepcopy
from functools import partial
from typing import ClassVar

import torch

from tensorvine.constraints import Masker
from tensorvine.distributions import Cell
from tensorvine.encoders.int8 import speed_up
from tensorvine.parsers.base import Config, State
from tensorvine.parsers.network.weights import rebuilt
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.learning import PcfgLearner, check_has_tagger, new_tagger
from tensorvine.parsers.pcfg.search import Search
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format

# The most cells that one sentence may have: those of 500 words, or of 1,000 if the tagger closes
# some. Max-marginal decoding keeps several times as much for each, and takes those of 300.
MOST_CELLS, MOST_MASKED_CELLS, MOST_SUMMED_CELLS = (n * (n + 1) // 2 for n in (500, 1000, 300))


class PcfgParser:
    config_class: ClassVar[type[Config]] = PcfgConfig
    reads: ClassVar[tuple[Format, ...]] = (Format.TOKENS, Format.BRACKETS, Format.CONLLU)
    trees: ClassVar[Format] = Format.BRACKETS

    def __init__(self, config: PcfgConfig, state: State, device: torch.device) -> None:
        check_has_tagger(config)
        self._config, self.search = config, Search(config, state)
        self.counts = self.search.counts
        self._policies = config.policies(state.weights)
        self.masker: Masker | None = None
        if config.epochs:
            tagger = rebuilt("tagger.", state.weights, partial(new_tagger, config))
            self.masker = Masker(tagger.to(device), self._policies, config.binarisation)
        self._tagger = self.masker.tagger if self.masker and config.constraints != "none" else None
        if self._tagger and config.precision == "int8" and device.type == "cpu":
            # A copy, as the masker's own may be trained further or moved. The table is shared.
            self._tagger = deepcopy(self._tagger, {id(tagger.embedding): tagger.embedding})
            speed_up(self._tagger, seven_bits=True)

    @staticmethod
    def learner(config: PcfgConfig, device: torch.device) -> PcfgLearner:
        return PcfgLearner(config, device)

    def _cells(self, words: int) -> int:
        width = min(self._config.max_width or words, words)
        return width * (2 * words - width + 1) // 2

    def check(self, sentence: Sentence) -> None:
        most = MOST_CELLS if self._config.constraints in ("none", "unary") else MOST_MASKED_CELLS
        most = most if self._config.decode == "viterbi" else MOST_SUMMED_CELLS
        if self._cells(len(sentence)) > most:
            width = min(30, most // len(sentence))
            advice = f"try --set max_width={width}" if width else "split it"
            raise sentence.error(f"a sentence of {len(sentence)} words is too long; {advice}")

    def cost(self, words: int) -> int:
        return 30 * words if self._config.decode == "viterbi" else 20 * self._cells(words)

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        ratios = self._tagger([s.forms for s in sentences]) if self._tagger else None
        return self.search.parse(sentences, ratios, self._policies)

    def oracle(self, gold: Sentence) -> Sentence:
        """The gold phrases whose cells the mask and `max_width` leave open."""
        mask, side = None, self._config.binarisation
        if self._tagger:
            mask = self._policies.mask(self._tagger([gold.forms]), side).to("cpu")
        frame, phrases = self.search.distribution([gold.forms], mask)._frame, gold.known_phrases()
        first, last = torch.tensor([phrase[1:] for phrase in phrases]).long().view(-1, 2).T
        states = frame.states(torch.tensor(0), first, last)
        kept = [phrase for phrase, state in zip(phrases, states, strict=True) if state == Cell.OPEN]
        return gold.with_phrases([word.xpos for word in gold.words], kept)
