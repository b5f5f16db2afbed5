import pytest

from tensorvine.corpus.census import TreebankCensus
from tensorvine.treebank import Phrase, Sentence, Word


@pytest.mark.parametrize(
    ("sentences", "expected"),
    [
        ([], []),
        ([Sentence([Word("a", head=0), Word("_", head=1)])], []),
        ([Sentence([Word("a")]), Sentence([Word("b", head=0)]), Sentence([Word("c")])], []),
        ([Sentence([Word("a")], phrases=[Phrase("S", 0, 0)])], []),
        ([Sentence([Word("_", head=0)] * 19 + [Word(".", head=1)])], ["19 of 20 words"]),
        ([Sentence([Word("a")])], ["no word has a known head"]),
        ([Sentence([Word("_")])], ["1 of 1 words", "no word has a known head"]),
    ],
)
def test_warns_of_missing_text_and_missing_heads(sentences, expected):
    census = TreebankCensus()
    for sentence in sentences:
        census.add(sentence)
    assert len(census.warnings()) == len(expected)
    assert all(map(str.startswith, census.warnings(), expected))
