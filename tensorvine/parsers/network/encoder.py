"""What the neural kinds of model share: the encoder, its keys, its schedule and its storage."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from tensorvine.encoders.features import KINDS, commonest_features
from tensorvine.encoders.int8 import speed_up
from tensorvine.encoders.pretrained import PretrainedEncoder
from tensorvine.encoders.recurrent import BiLSTM
from tensorvine.encoders.small import SmallEncoder
from tensorvine.parsers.base import Auto, Config, OrNone, State
from tensorvine.schedule import Schedule

Encoder = SmallEncoder | PretrainedEncoder
Rate = Annotated[float, Field(gt=0, le=1)]
_SCALE = ".scale"


class NetworkConfig(Config):
    fixed_by_training: ClassVar[tuple[str, ...]] = (
        *("model", "encoder", "features", "embedding", "hidden", "layers", "dropout", "storage"),
        *("epochs", "patience", "batch_words", "learning_rate", "encoder_learning_rate", "seed"),
    )

    encoder: str = Field("lstm", min_length=1, description="lstm, or a Hugging Face model")
    features: int = Field(45_000, ge=1, description="a whole number from 1")
    embedding: int = Field(128, ge=1, le=4096, description="a whole number from 1 to 4096")
    hidden: int = Field(160, ge=1, le=4096, description="a whole number from 1 to 4096")
    layers: int = Field(3, ge=1, le=16, description="a whole number from 1 to 16")
    dropout: float = Field(0.25, ge=0, lt=1, description="a number from 0, below 1")
    precision: Literal["auto", "float32"] = Field("auto", description="auto or float32")
    storage: Literal["float32", "int8"] = Field("float32", description="float32 or int8")

    epochs: PositiveInt | Auto = Field("auto", description="a whole number from 1, or auto")
    patience: Annotated[PositiveInt | None, OrNone] = Field(
        20, description="a whole number from 1, or none"
    )
    batch_words: PositiveInt | Auto = Field("auto", description="a whole number from 1, or auto")
    learning_rate: Rate | Auto = Field("auto", description="a number above 0, up to 1, or auto")
    encoder_learning_rate: Rate = Field(1e-4, description="a number above 0, up to 1")
    seed: int = Field(1, ge=0, lt=2**63, description="a whole number from 0")

    @property
    def training_seed(self) -> int:
        return self.seed

    @property
    def pretrained(self) -> bool:
        return self.encoder != "lstm"

    @property
    def fast(self) -> bool:
        return self.precision == "auto"

    def schedule(self, usual_epochs: int) -> Schedule:
        """For an objective that holds the encoder as `network.encoder`."""
        usual = (
            Schedule(5, 0.002, 500, weight_decay=0.01, warmup=0.06)
            if self.pretrained
            else Schedule(usual_epochs, 0.006, 1500, weight_decay=0.1, warmup=0.01, muon=True)
        )
        given = {
            "epochs": self.epochs,
            "learning_rate": self.learning_rate,
            "batch_size": self.batch_words,
        }
        return usual._replace(
            **{key: value for key, value in given.items() if value != "auto"},  # type: ignore[arg-type]
            largest_gradient=1.0,
            fast=self.fast,
            patience=self.patience,
            own_rates={"network.encoder.": self.encoder_learning_rate} if self.pretrained else {},
        )


def new_encoder(config: NetworkConfig, words: Mapping[str, int]) -> Encoder:
    """`words` counts the training set's forms."""
    if config.pretrained:
        return PretrainedEncoder.fetched(config.encoder, config.dropout / 2)
    counts = commonest_features(words, config.features)
    return _small(config, counts, 0.02 * torch.randn(KINDS + len(counts), config.embedding))


def saved_encoder(config: NetworkConfig, state: State) -> Encoder:
    """Of the right shape for `restore`."""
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


def stored(config: NetworkConfig, **modules: nn.Module) -> dict[str, Tensor]:
    """Each module's weights under its name. With int8, each row of a matrix has its own scale."""
    weights = {}
    for name, part in nn.ModuleDict(modules).state_dict().items():
        part = part.to("cpu", copy=True).contiguous()
        if config.storage == "int8" and part.dim() == 2 and part.is_floating_point():
            scale = part.abs().amax(1, keepdim=True).clamp_min(1e-12) / 127
            part, weights[name + _SCALE] = (part / scale).round().to(torch.int8), scale
        weights[name] = part
    return weights


def restore(
    config: NetworkConfig, weights: Mapping[str, Tensor], device: torch.device, **modules: nn.Module
) -> None:
    """The inverse of `stored`. It leaves the modules ready to parse."""
    whole = nn.ModuleDict(modules)
    own = {name for name in weights if name.partition(".")[0] in modules}
    scaled = {name for name in own if name + _SCALE in own}
    plain = {name: weights[name] for name in own - {name + _SCALE for name in scaled}}
    whole.load_state_dict(plain | {name: plain[name] * weights[name + _SCALE] for name in scaled})
    whole.to(device).eval().requires_grad_(False)
    # A transformer has a few huge activations, which 8 bits cannot hold beside the rest.
    if config.fast and device.type == "cpu" and not config.pretrained:
        speed_up(whole)
