"""The keys of `configs/spans.toml`."""

from tensorvine.parsers.network.encoder import NetworkConfig
from tensorvine.parsers.phrase.masking import MaskConfig


class SpansConfig(NetworkConfig, MaskConfig):
    pass
