"""The keys of `configs/spans.toml`."""

from tensorvine.parsers.masking import MaskConfig
from tensorvine.parsers.networks import NetworkConfig


class SpansConfig(NetworkConfig, MaskConfig):
    pass
