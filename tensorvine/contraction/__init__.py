"""Dependency trees as strings of brackets, and a finite-state parser that contracts their arcs.

After Yli-Jyrä (2012). Only `Cascade` and `count` need the extra `fst`, and nothing needs torch.
"""

from tensorvine.contraction.brackets import BracketError, decode, encode, validate
from tensorvine.contraction.cascade import Cascade, Parse
from tensorvine.contraction.openfst import LimitError
from tensorvine.contraction.reductions import count

__all__ = [
    "BracketError",
    "Cascade",
    "LimitError",
    "Parse",
    "count",
    "decode",
    "encode",
    "validate",
]
