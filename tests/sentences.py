"""Small sentences for tests."""

from hypothesis import strategies as st

from tensorvine import Sentence, Word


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
