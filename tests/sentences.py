"""Small sentences for tests."""

from hypothesis import strategies as st

import tensorvine as tv
from tensorvine import Sentence, Word
from tensorvine.treebank import brackets
from tensorvine.treebank.blocks import Block


def sentence(tags, heads=None, deprels=None):
    """`tags` is a string with a tag for each word, between spaces."""
    tags = tags.split()
    columns = zip(tags, heads or [None] * len(tags), deprels or ["dep"] * len(tags), strict=True)
    return Sentence(
        [Word(tag.lower(), upos=tag, head=head, deprel=rel) for tag, head, rel in columns]
    )


def row(identifier, form="w", head="_", upos="NOUN"):
    return f"{identifier}\t{form}\t_\t{upos}\t_\t_\t{head}\tdep\t_\t_\n"


@st.composite
def trees(draw, words=st.integers(1, 9)):  # noqa: B008
    """Heads with one root, whose arcs may cross."""
    order = draw(st.permutations(range(1, draw(words) + 1)))
    heads = [0] * len(order)
    for index, word in enumerate(order[1:], start=1):
        heads[word - 1] = draw(st.sampled_from(order[:index]))
    return heads


def tree(text):
    return brackets.parse_block(Block([text], "memory", 1))


@st.composite
def phrase_trees(draw, words=None):
    """Over the words w0, w1, ..., with unary chains, and at times several phrases under the top."""
    size = words or draw(st.integers(1, 8))
    phrases = []
    for _ in range(draw(st.integers(0, 2 * size))):
        first, last = sorted(draw(st.integers(0, size - 1)) for _ in "ab")
        if not any(a < first <= b < last or first < a <= last < b for _, a, b in phrases):
            phrases.append(tv.Phrase(draw(st.sampled_from("ABC")), first, last))
    tagged = [tv.Word(f"w{at}", xpos=draw(st.sampled_from("xy"))) for at in range(size)]
    return tv.Sentence(tagged, phrases=sorted(phrases, key=lambda p: (p.first, -p.last)))
