"""Torch-struct's tree classes on our charts, with its arguments, layouts and results."""

from tensorvine.compat.dependency import DependencyCRF

__all__ = ["DependencyCRF"]
