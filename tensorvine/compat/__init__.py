"""Torch-struct's tree classes on our charts, with its arguments, layouts and results."""

from tensorvine.compat.cfg import SentCFG
from tensorvine.compat.dependency import DependencyCRF
from tensorvine.compat.tree import TreeCRF

__all__ = ["DependencyCRF", "SentCFG", "TreeCRF"]
