"""Dependency trees as strings of brackets, and a finite-state parser that contracts their arcs.

After Yli-Jyrä (2012). Only `Cascade` and `count` need the extra `fst`, and nothing needs torch.
"""

from tensorvine.contraction.brackets import BracketError, decode, encode
from tensorvine.contraction.cascade import Cascade, Parse
from tensorvine.contraction.counting import count
from tensorvine.contraction.openfst import LimitError
from tensorvine.contraction.validation import validate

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
