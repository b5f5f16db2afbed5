"""The encoder of `neural` and `spans`: its config keys and schedule, and how it is built."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from tensorvine.encoders.features import KINDS, commonest_features
from tensorvine.encoders.int8 import speed_up
from tensorvine.encoders.pretrained import PretrainedEncoder
from tensorvine.encoders.recurrent import BiLSTM, SmallEncoder
from tensorvine.parsers.base import State
from tensorvine.parsers.config import (
    PRECISION,
    SEED,
    Auto,
    Config,
    Depth,
    Limit,
    Positive,
    Precision,
    Seed,
    Size,
    called,
    key,
)
from tensorvine.parsers.network.objective import Schedule
from tensorvine.parsers.network.weights import AnyNetwork, restored

Encoder = SmallEncoder | PretrainedEncoder
# A model keeps no counts. With this one, fine-tuning now and then hides a feature that it knew.
_TIMES_SEEN_BEFORE = 4
Rate = Annotated[float, Field(gt=0, le=1)]


class NetworkConfig(Config):
    encoder: Annotated[str, Field(min_length=1), called("lstm, or a Hugging Face model")] = key(
        "lstm", "a model's name, such as `FacebookAI/roberta-base`, or its folder", fixed=True
    )
    features: Positive = key(
        45_000, "`lstm`: how many of the commonest features get a vector", fixed=True
    )
    embedding: Size = key(128, "`lstm`: the size of a word's vector", fixed=True)
    hidden: Size = key(160, "`lstm`: the size of its state in each direction", fixed=True)
    layers: Depth = key(3, "`lstm`: its number of layers", fixed=True)
    dropout: Annotated[float, Field(ge=0, lt=1)] = key(
        0.25, "the share of units that training drops", fixed=True
    )
    precision: Precision = PRECISION
    storage: Literal["float32", "int8"] = key(
        "float32",
        "`int8` saves matrices in a quarter of the space, with a scale for each row",
        fixed=True,
    )

    epochs: Positive | Auto = key(
        "auto",
        "`auto` is 50 for `neural`, 15 with `--init`, and 10 for `spans`; 5 with a pretrained "
        "encoder",
        fixed=True,
    )
    patience: Limit = key(20, "stop after this many epochs without a better dev score", fixed=True)
    batch_words: Positive | Auto = key(
        "auto", "padding included. `auto` is 1,500; 500 with a pretrained encoder", fixed=True
    )
    learning_rate: Rate | Auto = key(
        "auto",
        "it falls in a line to 0. `auto` is 0.006; 0.002 with a pretrained encoder; 0.001 with "
        "`--init`",
        fixed=True,
    )
    encoder_learning_rate: Rate = key(
        1e-4, "the rate for a pretrained encoder, whose piece vectors stay fixed", fixed=True
    )
    seed: Seed = SEED

    @property
    def pretrained(self) -> bool:
        return self.encoder != "lstm"

    @property
    def fast(self) -> bool:
        return self.precision == "auto"

    def schedule(self, usual_epochs: int, *, fine_tuning: bool = False) -> Schedule:
        """Return the schedule of an objective that holds the encoder as `network.encoder`."""
        usual = (
            Schedule(5, 0.002, 500, weight_decay=0.01, warmup=0.06)
            if self.pretrained
            else Schedule(usual_epochs, 0.006, 1500, weight_decay=0.1, warmup=0.01, muon=True)
        )
        if fine_tuning:
            usual = usual._replace(epochs=min(usual.epochs, 15), learning_rate=0.001, warmup=0.06)
        given = {
            "epochs": self.epochs,
            "learning_rate": self.learning_rate,
            "batch_size": self.batch_words,
        }
        return usual._replace(
            **{name: value for name, value in given.items() if value != "auto"},  # type: ignore[arg-type]
            largest_gradient=1.0,
            fast=self.fast,
            patience=self.patience,
            own_rates={"network.encoder.": self.encoder_learning_rate} if self.pretrained else {},
        )


def new_encoder(config: NetworkConfig, form_counts: Mapping[str, int]) -> Encoder:
    if config.pretrained:
        return PretrainedEncoder.fetched(config.encoder, config.dropout / 2)
    counts = commonest_features(form_counts, config.features)
    return _small(config, counts, 0.02 * torch.randn(KINDS + len(counts), config.embedding))


def grown_encoder(
    config: NetworkConfig, earlier: Encoder, form_counts: Mapping[str, int]
) -> Encoder:
    """Add the features of new words to a trained encoder. Each starts as an unknown one."""
    if isinstance(earlier, PretrainedEncoder):
        return earlier
    old, found = earlier.embedding, commonest_features(form_counts, config.features)
    counts = Counter(dict.fromkeys(old.features.tolist(), _TIMES_SEEN_BEFORE))
    counts.update(found)
    table = torch.empty(KINDS + len(counts), config.embedding)
    table[: len(old.table.weight)] = old.table.weight.detach()
    encoder = SmallEncoder(counts, table, earlier.context)
    new_rows, old_rows = (torch.tensor(own.rows(form_counts)) for own in (encoder.embedding, old))
    added = new_rows >= len(old.table.weight)
    table[new_rows[added]] = table[old_rows[added]]
    return encoder


def saved_encoder(config: NetworkConfig, state: State) -> Encoder:
    """Build an encoder of the saved one's shape, without its weights."""
    if config.pretrained:
        return PretrainedEncoder.described(state.vocabularies["encoder"], config.dropout / 2)
    features = state.weights["network.encoder.embedding.features"].tolist()
    table = torch.empty(KINDS + len(features), config.embedding)
    return _small(config, dict.fromkeys(features, 1), table)


def _small(config: NetworkConfig, counts: Mapping[int, int], table: Tensor) -> SmallEncoder:
    sizes = config.embedding, config.hidden, config.layers
    return SmallEncoder(
        counts, table, BiLSTM(*sizes, config.dropout, fast=config.fast, residual=True)
    )


def for_parsing(
    name: str,
    weights: Mapping[str, Tensor],
    build: Callable[[], AnyNetwork],
    config: NetworkConfig,
    device: torch.device,
) -> AnyNetwork:
    """Restore a network without gradients, and on int8 kernels where the config allows them."""
    # A pretrained encoder's sizes are in the vocabularies, which cannot have been edited.
    network = restored(name, weights, build, device, sized_by_config=not config.pretrained)
    network.requires_grad_(False)
    # A transformer has a few huge activations, which 8 bits cannot hold beside the rest.
    if config.fast and device.type == "cpu" and not config.pretrained:
        speed_up(network)
    return network
