"""Lets a model take raw text by another model's tokenizer."""

from collections.abc import Iterable, Iterator

from tensorvine.errors import UserError
from tensorvine.inference import pipeline
from tensorvine.parsers.base import BEST_TREE, Parser, Request
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.text import Passage


def takes_bare_words(parser: Parser) -> bool:
    try:
        parser.check(Sentence([Word("word")]))
    except UserError:
        return False
    return True


def borrowed_segmenter(parser: Parser, lender: Parser) -> pipeline.Segment:
    """Return the lender's way to segment. It also parses, for a model that needs tags or heads."""
    if takes_bare_words(parser):
        return lender.segment

    def annotated(
        passages: Iterable[Passage], ids: Iterator[int], request: Request
    ) -> Iterator[Sentence]:
        sentences = lender.segment(passages, ids, request)
        return pipeline.parse(lender, map(checked, sentences), BEST_TREE)

    def checked(sentence: Sentence) -> Sentence:
        lender.check(sentence)
        return sentence

    return annotated
