"""The base classes of every kind of model: a `Parser`, and the `Learner` that trains it.

The commands, the training loop and the model folder know a kind only through these two.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from tensorvine.constraints import Masker
from tensorvine.corpus.batches import in_batches, windows
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.parsers.config import Config
from tensorvine.parsers.network.objective import Objective
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage

MOST_PARSES = 10_000
REPLACEABLE = ("lemma", "feats")


class State(NamedTuple):
    """All that a model has learned."""

    weights: dict[str, Tensor]
    vocabularies: dict[str, list[str]]


class Migration(NamedTuple):
    """What a kind of model has gained since some folders were saved.

    A folder or checkpoint that lacks these keys or vocabularies is given them as it is read. Their
    values must make it behave as it did.
    """

    keys: Mapping[str, Any] = {}
    vocabularies: Mapping[str, list[str]] = {}
    # What the shipped config said before it gained the keys, where it now says something else.
    # `train KIND --resume` must go on with a run that the same command started back then.
    shipped_before: Mapping[str, Any] = {}


class Request(NamedTuple):
    """What is asked of a model, beyond each sentence's best tree."""

    probabilities: bool = False
    k_best: int | None = None
    keep_heads: bool = False
    keep_phrases: bool = False
    replace: tuple[
        str, ...
    ] = ()  # of `REPLACEABLE`: columns to predict although the input has them
    exceptions: tuple[str, ...] = ()  # the user's own rules for the tokenizer


BEST_TREE = Request()


class Parser(ABC):
    """A trained model. A subclass is built as `Parser(config, state, device)`."""

    config_class: ClassVar[type[Config]]
    migrations: ClassVar[tuple[Migration, ...]] = ()
    reads: ClassVar[tuple[Format, ...]]  # the input that it can parse
    trees: ClassVar[Format]  # what it is trained on, and writes
    keeps_phrases: ClassVar[bool] = False  # whether it can meet `Request.keep_phrases`

    def __init__(self, config: Any, state: State, device: torch.device) -> None:
        self.config, self.device = config, device
        self.counts: Counter[str] = Counter()  # the sentences that have needed each fallback
        self.work: Counter[str] = Counter()  # a search may count its `words`, and its steps
        self.masker: Masker | None = None
        self.predicted_columns: set[str] = set()  # of `REPLACEABLE`

    def segment(
        self, passages: Iterable[Passage], ids: Iterator[int], request: Request = BEST_TREE
    ) -> Iterator[Sentence]:
        """Cut raw text into sentences. A kind that `reads` text must override this."""
        raise NotImplementedError

    def check_request(self, request: Request) -> None:
        """Raise `UserError` if the model cannot meet the request."""
        k_best = request.k_best
        if k_best is not None and not (type(k_best) is int and 1 <= k_best <= MOST_PARSES):
            raise UserError(f"expected k-best to be from 1 to {MOST_PARSES}, found {k_best!r}")
        if request.keep_phrases and not self.keeps_phrases:
            raise UserError(f"a {self.config.model} model cannot keep given phrases")
        for name in request.replace:
            if name not in REPLACEABLE:
                raise UserError(f"expected to replace {' or '.join(REPLACEABLE)}, found {name!r}")
            if name not in self.predicted_columns:
                raise UserError(f"this model does not predict {name}, so it cannot replace it")

    @abstractmethod
    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        """Raise `UserError` if the sentence cannot be parsed."""

    @abstractmethod
    def cost(self, words: int) -> int:
        """Estimate how many scores a sentence of this length needs, for sizing batches."""

    @abstractmethod
    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        """Score and decode checked sentences. Return each one's parsed copies, the best first."""

    def predict(self, sentences: Sequence[Sentence]) -> list[Sentence]:
        """Return the best parse of any number of checked sentences."""
        parses = in_batches(partial(self.parse, request=BEST_TREE), sentences, self.cost)
        return [best for (best,) in parses]

    @abstractmethod
    def oracle(self, gold: Sentence) -> Sentence:
        """Return the parse nearest to the gold one that the search could give."""

    @staticmethod
    @abstractmethod
    def check_gold(sentence: Sentence) -> None:
        """Raise `UserError` unless the sentence has a whole tree to score against."""

    @abstractmethod
    def without_answers(self, gold: Sentence) -> Sentence:
        """Return the input from which the model is to predict a gold tree."""

    def read_gold(self, path: StrPath, reader: Reader) -> Iterator[Sentence]:
        """Stream the trees to score the model against."""
        return reader.trees([path], "evaluating", self.trees, self._check_scorable)

    def _check_scorable(self, gold: Sentence) -> None:
        self.check_gold(gold)
        self.check(gold)


class Learner(ABC):
    """Trains one kind of model. The training loop calls the methods in the order given here."""

    parser_class: ClassVar[type[Parser]]
    # The keys that a fine-tuned model must share with the one that it starts from.
    inherited_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, config: Any, device: torch.device) -> None:
        self.config, self.device = config, device

    def start_from(self, earlier: State) -> None:
        """Fine-tune this trained model of the same kind, and do not start from nothing."""
        raise UserError(f"a {self.config.model} model cannot be fine-tuned; --init is for neural")

    def find_other_inputs(self, train: Sequence[StrPath], dev: StrPath | None) -> list[StrPath]:
        """List the files that are to be read beside these treebanks."""
        return []

    @abstractmethod
    def check(self, sentence: Sentence) -> None:
        """Raise `UserError` if the sentence cannot be learned from."""

    def read_training(self, path: StrPath, reader: Reader) -> Iterator[Sentence]:
        return reader.trees([path], "training", self.parser_class.trees, self.check)

    def read_dev(self, path: StrPath, reader: Reader) -> Iterator[Sentence]:
        trees = reader.trees(
            [path], "reading", self.parser_class.trees, self.parser_class.check_gold
        )
        return reader.reporter.valid(trees, self.check)

    def learn_text(self, passages: Iterable[Passage]) -> None:
        """Take in text that has no annotation."""
        raise UserError(f"a {self.config.model} model has no tokenizer to learn from --text")

    def words_read(self, gold: Sentence) -> list[Word]:
        """List all the words that were read for a tree, by which a checkpoint knows its data."""
        return gold.words

    def fit(self, sentences: Iterable[Sentence]) -> Counter[str]:
        """Make one pass over the training sentences, and return counts for the log."""
        totals: Counter[str] = Counter()
        for window in windows(sentences):
            totals.update(sentences=len(window), words=sum(map(len, window)))
            totals.update(self.learn(window))
        return totals

    @abstractmethod
    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        """Take in some of the training sentences, and return counts for the log."""

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        """Name the networks to train in turn, each with the function that builds its objective."""
        return {}

    @property
    def uses_dev(self) -> bool:
        """Whether dev trees change the model, and do not only score it."""
        return bool(self.objectives())

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        """Choose settings on the dev trees after gradient descent, and return them for the log."""
        return {}

    @abstractmethod
    def state(self) -> State:
        """Return what is to be saved."""
