"""What the training loop, the model folder and the commands ask of every kind of model."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Protocol, runtime_checkable

import torch
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from torch import Tensor

from tensorvine.constraints import Masker
from tensorvine.schedule import Schedule
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format
from tensorvine.treebank.heads import HeadRules
from tensorvine.treebank.text import Passage


def _number_or_none(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("not a number")
    return None if value == "none" else value


# For a key that takes a number, or "none", as TOML has no null.
OrNone = BeforeValidator(_number_or_none)
Auto = Literal["auto"]


class Config(BaseModel):
    """A kind's settings. A field's description says what it takes, for error messages."""

    model_config = ConfigDict(extra="forbid", frozen=True)
    # Keys that the weights depend on so much that a trained model cannot change them.
    fixed_by_training: ClassVar[tuple[str, ...]] = ("model",)
    # Keys that name one command's input. They are not saved, and a resumed run may change them.
    unsaved: ClassVar[tuple[str, ...]] = ()

    model: str

    @property
    def training_seed(self) -> int:
        return 0

    def superseded(self) -> tuple[str, ...]:
        """Of a saved run, the keys whose shipped default has changed since. It resumes anyway."""
        return ()

    def lasting(self) -> dict[str, Any]:
        return self.model_dump(exclude=set(self.unsaved))


class ConverterConfig(Config):
    """The CoNLL-U files that are parallel to a command's gold trees. Without them, rules decide."""

    unsaved = ("heads", "dev_heads")

    heads: Annotated[str | None, OrNone] = Field(None, min_length=1, description="a file, or none")
    dev_heads: Annotated[str | None, OrNone] = Field(
        None, min_length=1, description="a file, or none"
    )


class State(NamedTuple):
    """All that a model has learned."""

    weights: dict[str, Tensor]
    vocabularies: dict[str, list[str]]


class Request(NamedTuple):
    """What is asked of a dependency model, beyond its best tree."""

    probabilities: bool = False
    k_best: int | None = None
    keep_heads: bool = False


class Objective(Protocol):
    """A torch module that gives the loss of a batch of its examples, by their indices.

    The loss is the sum of the examples' own, over the sum of their sizes, so ranks can share it.
    """

    schedule: Schedule
    headline: str | None  # the figure of `validate` by which the best epoch is kept

    def draw_epoch(self) -> list[int]:
        """Choose the next epoch's examples, by torch's generator alone. Gives their sizes."""

    def __call__(self, batch: list[int]) -> Tensor: ...

    def parameters(self) -> Iterator[torch.nn.Parameter]: ...

    def named_parameters(self) -> Iterator[tuple[str, torch.nn.Parameter]]: ...

    def state_dict(self) -> dict[str, Tensor]: ...

    def load_state_dict(self, state_dict: Mapping[str, Tensor]) -> object: ...

    def modules(self) -> Iterator[torch.nn.Module]: ...

    def train(self, mode: bool = True) -> object: ...

    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        """Figures for the log."""


class Learner(Protocol):
    """The training loop calls these in order."""

    def check(self, sentence: Sentence) -> None:
        """Raise `UserError` if the sentence cannot be learned from."""

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        """Take a batch. The counts that this gives are added up for the log."""

    def objectives(self) -> Mapping[str, Callable[[], Objective]]:
        """The networks to train in turn, once every sentence has been seen, by name."""

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        """After gradient descent, choose settings on held-out trees. Gives them for the log.

        A learner with no objectives is asked only if it has `tunes = True`.
        """

    def state(self) -> State: ...


class Parser(Protocol):
    config_class: ClassVar[type[Config]]
    reads: ClassVar[tuple[Format, ...]]  # the input that it can parse
    trees: ClassVar[Format]  # what it is trained on, and writes
    counts: Counter[str]  # sentences that needed a fallback since it was loaded, by kind
    masker: Masker | None

    def __init__(self, config: Any, state: State, device: torch.device) -> None: ...

    @staticmethod
    def learner(config: Any, device: torch.device) -> Learner: ...

    def check(self, sentence: Sentence) -> None:
        """Raise `UserError` if the sentence cannot be parsed."""

    def cost(self, words: int) -> int:
        """Roughly how many scores a sentence of this length needs, for sizing batches."""

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        """Copies of a batch of checked sentences, with what the model predicts filled in."""

    def oracle(self, gold: Sentence) -> Sentence:
        """The parse nearest to the gold one that the search could give."""


@runtime_checkable
class DependencyParser(Protocol):
    """What a `Parser` of dependencies has as well."""

    single_root: bool

    def answer(self, sentences: list[Sentence], request: Request) -> list[list[Sentence]]:
        """As `predict`, with each sentence's parses from the best down."""


@runtime_checkable
class Converter(Protocol):
    """What a `Parser` of dependencies into phrases has as well, and its `Learner` too.

    Its config is a `ConverterConfig`, and every gold tree that it is given is a `Pair`.
    """

    head_rules: HeadRules
    trained_on_rules: bool


@runtime_checkable
class MeteredParser(Protocol):
    """What a `Parser` whose search counts its steps has as well."""

    work: Counter[str]  # since it was loaded: the `words` searched, and each kind of step


@runtime_checkable
class TextParser(Protocol):
    """What a `Parser` that reads raw text has as well."""

    def segment(self, passages: Iterable[Passage], numbers: Iterator[int]) -> Iterator[Sentence]:
        """Unparsed sentences, whose ids are taken from `numbers`."""
