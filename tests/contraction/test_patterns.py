import re
from itertools import product

import numpy as np
import pytest

from tensorvine import UserError
from tensorvine.contraction import Cascade, encode
from tests.contraction import reference
from tests.enumeration import is_projective_forest

pytest.importorskip("pynini")

RELATIONS, TAGS = ["nsubj", "nsubj:pass", "obj"], ["NOUN", "VERB", "VERB", "NOUN"]
SUBJECT = r"(?:nsubj\S*\\|/nsubj\S*) "
# Each with the same in Python's syntax, over symbols that end with a space.
CONSTRAINTS = [
    (
        {"forbid": r"VERB _* [nsubj\ /nsubj] _* [nsubj\ /nsubj]"},
        lambda text: not re.search(f"VERB [^#]*{SUBJECT}[^#]*{SUBJECT}", text),
    ),
    ({"require": ".* NOUN [^ #]* @obj .*"}, lambda text: re.search("NOUN [^#]*@obj ", text)),
    ({"forbid": r"/ / | \ \ "}, lambda text: not re.search(r"/\S* /|\\ \S*\\", text)),
    ({"forbid": "/nsubj /obj"}, lambda text: not re.search(r"/nsubj\S* /obj", text)),
    (
        {"require": '(.* <nsubj:pass .*) & !(.* obj> /? # "VERB" .+)', "forbid": "@nsubj"},
        lambda text: "<nsubj:pass" in text and not re.search(r"obj> (/\S* )?# VERB|@nsubj", text),
    ),
]


def cascade(**options):
    return Cascade(single_root=True, relations=RELATIONS, tag_set=TAGS, **options)


def as_seen(heads, labels):
    words = re.sub(r"~\d", "", encode(heads, labels)).split(" # ")
    return " # ".join(map(" ".join, zip(TAGS, words, strict=True))) + " "


@pytest.fixture(scope="module")
def labelled_trees():
    trees = [heads for heads in reference.forests(4) if heads.count(0) == 1]
    return [
        (heads, labels, as_seen(heads, [RELATIONS[label] for label in labels]))
        for heads, labels in product(trees, product(range(3), repeat=4))
    ]


@pytest.mark.parametrize("planes", [1, 2])
@pytest.mark.parametrize(("patterns", "admits"), CONSTRAINTS)
def test_constrained_parses_equal_enumeration(patterns, admits, planes, labelled_trees):
    allowed = [
        (heads, labels)
        for heads, labels, text in labelled_trees
        if admits(text) and (planes > 1 or is_projective_forest(heads))
    ]
    heads, labels = np.array(allowed).swapaxes(0, 1)
    constrained, changed = cascade(planes=planes, **patterns), 0
    for seed in range(8):
        scores = np.random.default_rng(seed).normal(size=(5, 4, 3))
        scores[2, :, 0] += 1  # so that the first verb draws subjects
        totals, best = scores[heads, range(4), labels].sum(1), {}
        for at in np.argsort(-totals):
            best.setdefault(allowed[at][0], (totals[at], [RELATIONS[own] for own in labels[at]]))
        parses = constrained.topk(2, scores[1:], scores[0], TAGS, dense=True)
        expected = [
            (list(own), names, pytest.approx(total)) for own, (total, names) in best.items()
        ]
        assert parses == expected[:2]
        changed += parses != cascade(planes=planes).topk(2, scores[1:], scores[0], dense=True)
    assert changed


def test_a_constraint_can_leave_no_parse():
    scores = np.zeros((4, 4, 3)), np.zeros((4, 3))
    assert cascade(require="VERB .*").best(*scores, TAGS, dense=True) is None
    with pytest.raises(UserError, match="each word's tag is needed"):
        cascade(require="VERB .*").best(*scores, dense=True)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("", "character 1: expected a symbol or a group, found the end"),
        ("(VERB", r"character 6: expected '\)'"),
        ("VERB)", "character 5: expected an operator or the end"),
        ("[VERB", "expected a symbol or ']'"),
        ("[]", "expected a symbol, found ']'"),
        ("* VERB", r"character 1: .* found '\*'"),
        ("VERB{2}", "found '{'"),
        ("VERB |", "found the end"),
        ("<nsubjj", "unknown relation 'nsubjj'; the nearest is 'nsubj'"),
        ("verb", "unknown tag 'verb'; the nearest is 'VERB'"),
        ("obj", "its brackets are <obj"),
        (".*", "no string of brackets can meet forbid"),
        ("(" * 500, "groups inside one another"),
        (".* # " + ". " * 40, "more than 5,000 states"),
    ],
)
def test_a_malformed_constraint_is_a_clear_error(pattern, message):
    with pytest.raises(UserError, match=message):
        cascade(forbid=pattern)
