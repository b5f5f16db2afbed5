"""Parsing in 8-bit integers, on a CPU with AVX-512 VNNI."""

from torch import nn

from tensorvine.charts.native import import_kernels


def speed_up(network: nn.Module) -> None:
    """Swaps a trained network's LSTMs and linear maps for faster ones, where there are any."""
    kernels = import_kernels("tensorvine.encoders.int8.cpu")
    if kernels.supported():
        for parent in list(network.modules()):
            for name, child in list(parent.named_children()):
                setattr(parent, name, kernels.stand_in(child) or child)
