"""Decodes a dependency model's arc scores with the arc-contraction cascade."""

from collections import Counter
from collections.abc import Callable
from typing import Literal

from pydantic import Field

from tensorvine.parsers import decoding
from tensorvine.parsers.protocol import Config, Request
from tensorvine.treebank import Sentence


class DecoderKeys(Config):
    decoder: Literal["chart"] = Field("chart", description="chart")


class Decoder:
    def __init__(self, config: DecoderKeys, counts: Counter[str], *names: list[str]) -> None:
        self._config, self._counts = config, counts

    def answer(
        self,
        chart: decoding.Chart,
        sentences: list[Sentence],
        request: Request,
        complete: Callable[[decoding.Heads], list[Sentence]],
        *labelling: object,
    ) -> list[list[Sentence]]:
        return decoding.answer(chart, sentences, request, complete)
