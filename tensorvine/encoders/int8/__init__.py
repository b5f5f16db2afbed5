"""Parsing in 8-bit integers, on a CPU with AVX-512 VNNI or AVX2."""

from torch import nn

from tensorvine.kernels.cpu import import_kernels


def speed_up(network: nn.Module, *, seven_bits: bool = False) -> None:
    """Replace a trained network's LSTMs and linear maps by int8 ones, if the CPU allows it.

    AVX2 can use only 7-bit weights, so there the network is changed only with `seven_bits`.
    """
    int8 = import_kernels("tensorvine.encoders.int8.modules")
    if int8.supported(seven_bits=seven_bits):
        for parent in list(network.modules()):
            for name, child in list(parent.named_children()):
                setattr(parent, name, int8.quantised(child) or child)
