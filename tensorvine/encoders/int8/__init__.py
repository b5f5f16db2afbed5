"""Parsing in 8-bit integers, on a CPU with AVX-512 VNNI or AVX2."""

from torch import nn

from tensorvine.kernels.cpu import import_kernels


def speed_up(network: nn.Module, *, seven_bits: bool = False) -> None:
    """Swaps a trained network's LSTMs and linear maps for faster ones, where there are any.

    AVX2 has them only for a network that can do with weights of `seven_bits`.
    """
    kernels = import_kernels("tensorvine.encoders.int8.cpu")
    if kernels.supported(seven_bits=seven_bits):
        for parent in list(network.modules()):
            for name, child in list(parent.named_children()):
                setattr(parent, name, kernels.stand_in(child) or child)
