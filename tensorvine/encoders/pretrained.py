"""A Hugging Face model as the encoder. A word's vector is that of its first piece."""

import json
import os
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from itertools import accumulate, chain
from typing import Any, Self
from unittest.mock import patch

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from tensorvine.encoders.recurrent import Vectors, windowed
from tensorvine.encoders.spelling import WordMemo
from tensorvine.errors import UserError, is_size
from tensorvine.treebank.sentences import normalised

_WINDOW, _PIECES_A_WORD = 256, 12
# Room for the special pieces, and for the positions that RoBERTa keeps for padding.
_RESERVED = 6
# Most configs answer to the first name. The others are LED's and MPT's.
_LIMITS = ("max_position_embeddings", "max_encoder_position_embeddings", "max_seq_len")


def _imported(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        advice = 'in a clone, run: pip install ".[transformers]"'
        raise UserError(f"a pretrained encoder needs the {name} package; {advice}") from None


def _transformers() -> Any:
    """Import transformers, which turns its models off if it finds torch too old."""
    # It would say so in lines of its own, as it is imported.
    with patch.dict(os.environ, TRANSFORMERS_VERBOSITY="error"):
        transformers = _imported("transformers")
    if not transformers.is_torch_available():
        raise UserError(
            f"transformers {transformers.__version__} needs a newer torch than {torch.__version__}"
            '; upgrade torch, or run: pip install "transformers<5"'
        )
    return transformers


def _window_width(config: Any) -> int:
    """Return how many pieces to read at once. With no limit, a config has -1, None or nothing."""
    limits: list[Any] = [getattr(config, name, None) for name in _LIMITS]
    return max(1, min([_WINDOW, *(limit for limit in limits if is_size(limit, 1))]) - _RESERVED)


def _pieces(splitter: Any, fallback: int, word: str) -> list[int]:
    # "[SEP]" in a text must stay text. This is set each time, as a pickled tokenizer forgets it.
    splitter.encode_special_tokens = True
    found = splitter.encode(f" {normalised(word)}", add_special_tokens=False).ids
    return found[:_PIECES_A_WORD] or [fallback]


class PretrainedEncoder(nn.Module):
    def __init__(self, model: Any, tokenizer: str, dropout: float) -> None:
        """`tokenizer` is the JSON of the `tokenizers` package."""
        super().__init__()
        self._description = [model.config.to_json_string(use_diff=False), tokenizer]
        self.model = model.get_encoder() if model.config.is_encoder_decoder else model
        # Embeddings are frozen: they are a third of the weights, and a treebank has few pieces.
        # In transformers 4, the encoders of some models, such as LED, have only the attribute.
        embeddings = getattr(self.model, "embed_tokens", None) or self.model.get_input_embeddings()
        embeddings.requires_grad_(False)
        self.dropout, self.size = nn.Dropout(dropout), model.config.hidden_size
        self._width = _window_width(model.config)
        if getattr(model.config, "max_position_embeddings", None) == -1:
            self._description.append(str(self._width))

        splitter = _imported("tokenizers").Tokenizer.from_str(tokenizer)
        splitter.no_padding()
        splitter.no_truncation()
        probe = splitter.encode("?")
        own = [at for at, sequence in enumerate(probe.sequence_ids) if sequence is not None]
        self._before, self._after = probe.ids[: own[0]], probe.ids[own[-1] + 1 :]
        self._pieces = WordMemo(partial(_pieces, splitter, probe.ids[own[0]]))

    @classmethod
    def fetched(cls, name: str, dropout: float) -> Self:
        """Load a model from the Hugging Face hub, or from a folder."""
        transformers = _transformers()
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
            model = transformers.AutoModel.from_pretrained(name, trust_remote_code=False)
            return cls(model.float(), tokenizer.backend_tokenizer.to_str(), dropout)
        except (OSError, ValueError, AttributeError, ImportError) as error:
            expected = "expected encoder to be lstm, or a Hugging Face model's name or folder"
            reason = str(error).strip().partition("\n")[0]
            raise UserError(f"{expected}; cannot load {name!r}: {reason}") from None

    @classmethod
    def described(cls, description: Sequence[str], dropout: float) -> Self:
        """Rebuild the model from its `description`, with no weights and no download."""
        transformers = _transformers()
        config = transformers.AutoConfig.for_model(**json.loads(description[0]))
        encoder = cls(transformers.AutoModel.from_config(config).float(), description[1], dropout)
        if len(description) < len(encoder._description):
            # Before the width was stored, such a model was trained on one piece at a time, and its
            # weights have learned nothing else.
            encoder._width, encoder._description = 1, list(description)
        return encoder

    def description(self) -> list[str]:
        return self._description

    def forward(self, sentences: Sequence[Sequence[str]]) -> Vectors:
        words = [[self._pieces[word] for word in sentence] for sentence in sentences]
        vectors = windowed(self._encode, [list(chain(*own)) for own in words], self._width)
        starts = [torch.tensor([0, *accumulate(map(len, own[:-1]))]) for own in words]
        firsts = pad_sequence(starts, batch_first=True).to(vectors.device)
        return self.dropout(vectors.take_along_dim(firsts[..., None], 1))

    def _encode(self, sequences: Sequence[Sequence[int]]) -> Vectors:
        device = next(self.parameters()).device
        rows = [torch.tensor([*self._before, *pieces, *self._after]) for pieces in sequences]
        pieces = pad_sequence(rows, batch_first=True, padding_value=-1).to(device)
        found = self.model(input_ids=pieces.clamp_min(0), attention_mask=(pieces >= 0).long())
        return found.last_hidden_state[:, len(self._before) : pieces.shape[1] - len(self._after)]
