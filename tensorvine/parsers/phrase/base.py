"""The base class of the parsers that give phrase trees."""

from tensorvine.errors import UserError
from tensorvine.parsers.base import Parser, Request
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format


class PhraseParser(Parser):
    reads = (Format.TOKENS, Format.BRACKETS, Format.CONLLU)
    trees = Format.BRACKETS

    def check_request(self, request: Request) -> None:
        super().check_request(request)
        if request.probabilities or request.k_best is not None or request.keep_heads:
            raise UserError(
                "probabilities, k-best and keep-heads are for dependency models, and a "
                f"{self.config.model} model gives phrase trees"
            )

    @staticmethod
    def check_gold(sentence: Sentence) -> None:
        sentence.known_phrases()

    def without_answers(self, gold: Sentence) -> Sentence:
        return gold.with_phrases(["_"] * len(gold), None)
