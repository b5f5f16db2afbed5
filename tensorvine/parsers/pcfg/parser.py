"""Tags a batch, and parses it in the chart that the tags leave open."""

from copy import deepcopy
from functools import cached_property

import torch

from tensorvine.constraints import Masker
from tensorvine.distributions import Cell
from tensorvine.encoders.int8 import speed_up
from tensorvine.parsers.base import BEST_TREE, Migration, Request, State
from tensorvine.parsers.network.weights import restored
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.keeping import KeepingSearch
from tensorvine.parsers.pcfg.search import PcfgSearch, ratios_of
from tensorvine.parsers.phrase.base import PhraseParser
from tensorvine.parsers.phrase.given import Inventory
from tensorvine.treebank import Sentence

# The most cells that one sentence may have: those of 500 words, or of 1,000 if the tagger closes
# some. Max-marginal decoding keeps several times as much for each, and takes those of 300.
MOST_CELLS, MOST_MASKED_CELLS, MOST_SUMMED_CELLS = (n * (n + 1) // 2 for n in (500, 1000, 300))


_PRUNED_SEARCHES = Migration(
    keys=dict.fromkeys(
        ["beam_width", "beam_margin", "coarse_threshold", "overparse", "agenda_margin"], "auto"
    ),
    shipped_before={"parents": False, "search": "chart", "precision": "auto"},
)


class PcfgParser(PhraseParser):
    config_class = PcfgConfig
    config: PcfgConfig
    migrations = (_PRUNED_SEARCHES,)
    keeps_phrases = True

    def __init__(self, config: PcfgConfig, state: State, device: torch.device) -> None:
        config.check_has_tagger()
        super().__init__(config, state, device)
        self.search = PcfgSearch(config, state)
        self.counts = self.search.counts
        self._inventory = Inventory(state.vocabularies["tags"], state.vocabularies["labels"])
        self._policies = config.policies(state.weights)
        if config.epochs:
            tagger = restored("tagger", state.weights, config.new_tagger, device)
            self.masker = Masker(tagger, self._policies, config.binarisation)
        self._tagger = self.masker.tagger if self.masker and config.constraints != "none" else None
        if self._tagger and config.precision == "int8" and device.type == "cpu":
            # A copy, as the masker's own may be trained further or moved. The table is shared.
            self._tagger = deepcopy(self._tagger, {id(tagger.embedding): tagger.embedding})
            speed_up(self._tagger, seven_bits=True)

    @cached_property
    def _keeping(self) -> KeepingSearch:
        return KeepingSearch(self.search, self._inventory)

    def _cells(self, words: int) -> int:
        width = min(self.config.max_width or words, words)
        return width * (2 * words - width + 1) // 2

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        most = MOST_CELLS if self.config.constraints in ("none", "unary") else MOST_MASKED_CELLS
        most = most if self.config.decode == "viterbi" else MOST_SUMMED_CELLS
        if self._cells(len(sentence)) > most:
            width = min(30, most // len(sentence))
            advice = f"try --set max_width={width}" if width else "split it"
            raise sentence.error(f"a sentence of {len(sentence)} words is too long; {advice}")
        if request.keep_phrases and (given := self._inventory.given(sentence)):
            self._keeping.check(sentence, given)

    def cost(self, words: int) -> int:
        return 30 * words if self.config.decode == "viterbi" else 20 * self._cells(words)

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        ratios = self._tagger([sentence.forms for sentence in batch]) if self._tagger else None
        given = list(map(self._inventory.given, batch)) if request.keep_phrases else []
        kept = {row: own for row, own in enumerate(given) if own}
        if not kept:
            return [[tree] for tree in self.search.parse(batch, ratios, self._policies)]
        trees = self._keeping.parse(batch, kept, ratios, self._policies)
        if free := [row for row in range(len(batch)) if row not in kept]:
            others = (
                [batch[row] for row in free],
                ratios and ratios_of(ratios, free),
                self._policies,
            )
            trees.update(zip(free, self.search.parse(*others), strict=True))
        return [[trees[row]] for row in range(len(batch))]

    def oracle(self, gold: Sentence) -> Sentence:
        """Keep the gold phrases whose cells the mask and `max_width` leave open."""
        mask, side = None, self.config.binarisation
        if self._tagger:
            mask = self._policies.mask(self._tagger([gold.forms]), side).to("cpu")
        frame, phrases = self.search.frame([gold.forms], mask), gold.known_phrases()
        first, last = torch.tensor([phrase[1:] for phrase in phrases]).long().view(-1, 2).T
        states = frame.states(torch.tensor(0), first, last)
        kept = [phrase for phrase, state in zip(phrases, states, strict=True) if state == Cell.OPEN]
        return gold.with_phrases([word.xpos for word in gold.words], kept)


PARSER = PcfgParser
