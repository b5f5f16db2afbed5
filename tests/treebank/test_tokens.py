import pytest

import tensorvine as tv
from tensorvine.treebank.tokens import from_words


@pytest.mark.parametrize(
    "words",
    [["12 000"], ["12 000", "grapes"], ["in", "New York"], ["học sinh", "đi"], ["Lee", "et al."]],
)
def test_a_word_may_hold_a_space(words, recwarn):
    assert from_words(words).forms == words
    assert bool(recwarn) == ("12 000" not in words)


def test_short_texts_among_single_words_get_a_warning():
    with pytest.warns(UserWarning, match="a text is given as one string"):
        from_words(["Great product", "Awful", "I love this phone"])


@pytest.mark.parametrize(
    "words",
    [
        ["Grapes ripen"],
        ["Grapes ripen", "Foxes wait"],
        ["Hi", "Grapes ripen."],
        ["Hi", "Who is it?"],
        ["Hi", "It is ."],
        ["Hi", "the fox waits for the grapes"],
        *(["Hi", odd] for odd in ("", " ", "a ", "a\tb", "1\n2")),
    ],
)
def test_a_text_is_no_word(words):
    with pytest.raises(tv.UserError, match="a text is given as one string"):
        from_words(words)
