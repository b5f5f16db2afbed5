import pickle
import random
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine import UserError, read_conllu
from tensorvine.contraction import BracketError, decode, encode, validate
from tests.contraction import reference

HEADS, WORDS = [2, 0, 2, 5, 3], ["time", "flies", "like", "an", "arrow"]
LABELS = ["SUBJ", "_", "ADVL", "DET", "NOBJ"]


def test_the_papers_examples():
    functional = r"<SUBJ # SUBJ\ /ADVL # ADVL> /NOBJ # <DET # DET\ NOBJ>"
    bilexical = r"time< # \flies flies/ # >like like/ # an< # \arrow >arrow"
    assert encode(HEADS, LABELS) == functional
    assert encode(HEADS, style="bilexical", words=WORDS) == bilexical
    assert decode(functional) == (HEADS, LABELS)
    assert decode(bilexical) == (HEADS, None)
    assert validate(functional) == (5, 1, 2)
    assert encode([0, 1, 1, 2]) == "/ / # > /~2 # > # >~2"
    assert encode([0, 1], ["_", "OBJ"], style="undirected") == "(OBJ # OBJ)"
    assert encode([0, 1], style="bilexical", words=WORDS[:2], directed=False) == "time( # )flies"


@pytest.mark.parametrize("n", range(1, 6))
def test_every_small_forest_comes_back_in_every_style(n):
    labels = list("abcde"[:n])
    for heads in map(list, reference.forests(n)):
        assert decode(encode(heads)) == (heads, None)
        assert decode(encode(heads, labels)) == (heads, labels)
        assert decode(encode(heads, labels, style="undirected")) == (heads, labels)
        assert decode(encode(heads, style="bilexical", directed=False)) == (heads, None)


def test_random_trees_get_the_fewest_planes_and_their_levels():
    draw, seen = random.Random(0), set()
    for _ in range(300):
        order = draw.sample(range(1, 9), 8)
        heads = [0] * 8
        for at, word in enumerate(order[1:], start=1):
            heads[word - 1] = draw.choice(order[:at])
        _, planes, levels = validate(encode(heads))
        assert decode(encode(heads))[0] == heads
        assert planes == 1 or not reference.fits(heads, planes - 1)
        assert planes > 1 or levels == reference.depth(reference.spans(heads))
        seen.add(planes)
    assert seen >= {1, 2, 3}


@given(st.lists(st.text(min_size=1) | st.sampled_from("_#~%@ <"), min_size=1, max_size=3))
def test_any_label_comes_back(labels):
    heads = list(range(len(labels)))
    assert decode(encode(heads, labels)) == (heads, labels)


def test_a_long_and_deep_tree_comes_back():
    heads = [0] + [1] * 20_000
    assert decode(encode(heads))[0] == heads


def test_every_treebank_tree_comes_back(treebanks):
    for path in treebanks.glob("*/dev.conllu"):
        for sentence in read_conllu(path):
            tree = sentence.heads, [word.deprel for word in sentence.words]
            assert decode(encode(*tree)) == tree


@pytest.mark.parametrize(
    ("string", "kind", "word"),
    [
        ("/ # > /a", "unmatched bracket", 2),
        ("/ # > # >", "unmatched bracket", 3),
        ("/a # b>", "unmatched bracket", 2),
        ("< # >", "unmatched bracket", 2),
        ("/ # >~2", "unmatched bracket", 2),
        ("/ # > / >", "cycle", 2),
        (r"< / # > / # > \ ", "cycle", 3),
        (r"/ <~2 # > \~2", "cycle", 2),
        ("/ # > #", "disconnected word", 3),
        ("# / # >", "disconnected word", 1),
        ("@ / # > # / # >", "disconnected word", 3),
        ("/ # > < # \\", "two heads", 2),
        ("/ # > @", "two heads", 2),
        ("@ ( # ) @", "two heads", 2),
        ("/ # word", "unknown symbol", 2),
    ],
)
def test_a_string_that_is_no_tree_says_where(string, kind, word):
    for read in (validate, decode):
        with pytest.raises(BracketError, match=f"^{kind} at word {word}: ") as raised:
            read(string)
        copy = pickle.loads(pickle.dumps(raised.value))
        assert (copy.kind, copy.word) == (kind, word)


def test_a_forest_is_valid_only_on_request():
    assert validate(encode([0, 0, 2]), single_root=False).words == 3
    with pytest.raises(BracketError, match="disconnected word at word 1"):
        validate(encode([0, 0, 2]))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([],), {}, "one or more words"),
        (([0, 3],), {}, "word 2: expected a head from 0 to 2"),
        (([0, None],), {}, "found None"),
        (([2, 1],), {}, "cycle at word 1"),
        (([0, 1], ["a"]), {}, "a list of 2"),
        (([0], [""]), {}, "non-empty"),
        (([0], ["a"]), {"style": "bilexical"}, "carry no labels"),
        (([0],), {"style": "other"}, "expected style"),
    ],
)
def test_what_cannot_be_encoded_is_refused(arguments, options, message):
    with pytest.raises(UserError, match=message):
        encode(*arguments, **options)


def test_brackets_need_neither_torch_nor_pynini():
    program = """
import sys
import tensorvine
from tensorvine.contraction import *
assert not {"torch", "pynini", "pywrapfst"} & set(sys.modules)
sys.modules["pynini"] = None
import platform
platform.system, platform.machine = lambda: "Linux", lambda: "x86_64"
assert decode(encode([2, 0])) == ([2, 0], None) and tensorvine.contraction.validate("/ # >")
for needs_it in (lambda: count(3), lambda: Cascade(single_root=True)):
    try:
        needs_it()
    except tensorvine.UserError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.count('pip install ".[fst]"') == 2
