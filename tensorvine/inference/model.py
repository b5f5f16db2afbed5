"""`load`, and the trained model of any kind that it returns."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from io import IOBase
from itertools import count
from pathlib import Path
from typing import Any

import torch

from tensorvine.constraints import Masker
from tensorvine.corpus.reader import Content, RawText
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError, is_out_of_memory
from tensorvine.inference import folders, pipeline
from tensorvine.inference.configs import overridden
from tensorvine.inference.devices import find_device
from tensorvine.parsers import parser_class
from tensorvine.parsers.base import Request, State
from tensorvine.parsers.config import Config
from tensorvine.treebank import Sentence, Word, text, tokens
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import Format

BUNDLED = Path(__file__).parent.parent / "models" / "en_ewt"
_NAMED = {"en": BUNDLED}

Given = Sentence | Sequence[str]


class Model:
    """A model, as `load` returns it. `parse`, `config`, `counts` and `masker` are public."""

    def __init__(self, config: Config, state: State, device: torch.device) -> None:
        self.config, self.parser = config, parser_class(config.model)(config, state, device)

    @property
    def counts(self) -> dict[str, int]:
        """How many sentences have needed each of the model's fallbacks."""
        return dict(self.parser.counts)

    @property
    def masker(self) -> Masker:
        """The model's tagger and policies, to mask another model with."""
        if self.parser.masker is None:
            raise UserError(f"this {self.config.model} model has no tagger")
        return self.parser.masker

    def parse(
        self,
        sentences: Given | Iterable[Given],
        *,
        probabilities: bool = False,
        k_best: int | None = None,
        keep_heads: bool = False,
        keep_phrases: bool = False,
        replace: str | Iterable[str] = (),
    ) -> Iterator[Sentence]:
        """Stream parsed copies of the sentences, in their order.

        Args:
            sentences: One `Sentence`, or any iterable of them. A model that needs no tags also
                takes lists of words, and a string: raw text, or for a phrase model, one tokenised
                sentence a line.
            probabilities: Write each arc's probability to MISC, as `HeadProb`.
            k_best: Yield this many of each sentence's best trees, one after another.
            keep_heads: Keep the heads that the input has, and predict the rest.
            keep_phrases: Keep the brackets that the input has, and predict the rest.
            replace: Columns to predict although the input has them: `lemma`, `feats` or both.

        Example:
            >>> [sentence.heads for sentence in load().parse("Grapes ripen. The fox waits.")]
            [[2, 0, 2], [2, 3, 0, 3]]
        """
        parser = self.parser
        request = Request(probabilities, k_best, keep_heads, keep_phrases, column_names(replace))
        parser.check_request(request)
        checked = pipeline.segment(parser, [self._read(sentences)], request, Reporter(), count(1))
        yield from pipeline.parse(parser, checked, request)

    def _read(self, given: Any) -> Content:
        if isinstance(given, str) and (place := given.find("\0")) >= 0:
            line = 1 + given.count("\n", 0, place)
            raise UserError("found a NUL character, which is not text", "<string>", line)
        if isinstance(given, str) and Format.TEXT in self.parser.reads:
            return RawText(text.from_string(given))
        if isinstance(given, str) and Format.TOKENS in self.parser.reads:
            return map(tokens.parse_block, tokens.split(re.split("\r\n?|\n", given), "<string>"))
        return map(self._as_sentence, [given] if _is_one(given) else given)

    def _as_sentence(self, given: object) -> Sentence:
        takes_words = Format.TOKENS in self.parser.reads
        sentence = (
            tokens.from_words(given) if takes_words and isinstance(given, list | tuple) else given
        )
        if not isinstance(sentence, Sentence):
            needed = "one string, lists of words, or" if takes_words else "tagged"
            raise UserError(
                f"a {self.config.model} model needs {needed} sentences, as `read_conllu` "
                f"gives them, not {type(sentence).__name__}"
            )
        if set(map(type, sentence.words)) != {Word}:
            raise sentence.error("expected a sentence of one or more `Word` objects")
        for at, word in enumerate(sentence.words):
            if not (isinstance(word.form, str) and isinstance(word.misc, str)):
                raise sentence.error(f"expected form and misc to be strings, in {word!r:.60}", at)
        return sentence


def _is_one(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], str)
    # What holds no sentences is passed on whole, so that the error names it and not a part.
    return isinstance(given, Sentence | str | bytes | IOBase) or not isinstance(given, Iterable)


def column_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Return the names in a list or between commas, each once, in lower case and in order."""
    names = given.split(",") if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Iterable):
        raise UserError(f"expected replace to name columns, such as 'lemma,feats', not {given!r}")
    return tuple(sorted({str(name).strip().lower() for name in names} - {""}))


def find_model(name: StrPath | None) -> Path:
    """Return the folder of a model that is given by its path or name. A folder wins over a name."""
    if name is None:
        return BUNDLED
    path = Path(name)
    return _NAMED[str(name)] if str(name) in _NAMED and not path.is_dir() else path


def load(
    path: StrPath | None = None,
    *,
    device: str | torch.device = "auto",
    overrides: Mapping[str, Any] | None = None,
) -> Model:
    """Open a trained model.

    Args:
        path: A folder that `tensorvine train` wrote, or `en` for the bundled English model,
            which is the default. A folder wins over a name.
        device: `cpu`, `cuda`, `cuda:N`, `mps`, or `auto` for CUDA where there is one.
        overrides: New values for the model's config keys, as `--set` gives them.

    Example:
        >>> load(overrides={"k": 10}).config.k
        10
    """
    (config, state), found = read_model(path, overrides), find_device(device)
    try:
        return Model(config, state, found)
    except (LookupError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        # The other files are checked by their names, but anyone may have edited this one.
        problem = f"{folders.MANIFEST} does not fit the model's weights ({error!s:.200})"
        raise UserError(problem, path) from error


def read_model(path: StrPath | None, overrides: Mapping[str, Any] | None) -> tuple[Config, State]:
    path = find_model(path)
    saved = folders.saved_config(path)
    config = overridden(saved, overrides or {})
    for key in saved.keys_where("fixed", True):
        if getattr(config, key) != getattr(saved, key):
            problem = f"the model was trained with {key}={getattr(saved, key)}, which cannot change"
            raise UserError(problem, path)
    return config, folders.saved_state(path)
