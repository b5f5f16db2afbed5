import json
from itertools import product

import numpy as np
import pytest
import torch

from tensorvine.tokenizer import Tokenizer
from tensorvine.tokenizer.multiword import Expander, learn_rules
from tensorvine.tokenizer.tokens import best_closings
from tensorvine.tokenizer.units import find_units
from tensorvine.treebank.text import from_string
from tests.tokenizer.conftest import objective_for, segment, trained, written


def forms(text, tokenizer):
    return ["|".join(sentence.forms) for sentence in segment(from_string(text), tokenizer)]


def test_it_learns_tokens_words_and_sentences(tokenizer):
    text = "Zoe\u2019s cat went zum Zoo. Dr. Lee, dog ate alot! 貓喜歡我們。我們喜歡貓。"
    assert forms(text, tokenizer) == [
        "Zoe|\u2019s|cat|went|zu|dem|Zoo|.",
        "Dr.|Lee|,|dog|ate|a|lot|!",
        "貓|喜歡|我們|。",
        "我們|喜歡|貓|。",
    ]


def test_two_sentences_with_no_spacing_marked_are_enough():
    tokenizer = trained([written("Dogs bark , loudly ."), written("Cats sleep .")], epochs=20)
    assert forms("Cats sleep. Dogs bark, loudly.", tokenizer) == [
        "Cats|sleep|.",
        "Dogs|bark|,|loudly|.",
    ]


def test_words_hold_spaces_if_the_treebanks_do():
    tokenizer = trained([written("Tôi là sinh~viên|."), written("Tôi đi|.")], epochs=20)
    assert forms("Tôi là sinh\t\nviên.", tokenizer) == ["Tôi|là|sinh viên|."]


def test_caseless_letters_stay_together_unless_the_treebank_parts_them(tokenizer):
    assert "|".join(forms("שלום 한국어", tokenizer)) == "שלום|한국어"
    thai = objective_for([written("แมว|กิน|ปลา")], epochs=1).tokenizer
    assert len(find_units(["แมวกิน"], thai.cuts).starts) == 5


@pytest.mark.parametrize(
    ("token", "words"),
    [
        ("Smith's", "Smith 's"),
        ("DIDNT", "DID NT"),
        ("Im", "In dem"),
        ("ZUM", "ZU DEM"),
        ("Vorm", "Vor dem"),
        ("l'eau", "l' eau"),
        ("other", ""),
        ("'s", ""),
    ],
)
def test_rules_reach_new_tokens_and_keep_case(token, words):
    seen = "ann's=ann+'s bob's=bob+'s dont=do+nt isnt=is+nt im=in+dem zum=zu+dem beim=bei+dem"
    entries = [entry.split("=") for entry in f"{seen} l'an=l'+an l'or=l'+or".split()]
    rules = learn_rules({(form, tuple(parts.split("+"))): 1 for form, parts in entries})
    assert Expander(rules)(token) == tuple(words.split())
    assert "ann" not in str(rules)


def test_rules_and_weights_are_the_whole_model():
    objective = objective_for([written("Go zum=zu+dem Zoo a|lot|.")], epochs=1)
    rules = json.loads(json.dumps(objective._examples.rules()))
    copy = Tokenizer(rules, fast=False)
    copy.load_state_dict(objective.tokenizer.state_dict())
    text = "zum alot, zum (a.b.c) alot zum! " * 9
    assert forms(text, copy) == forms(text, objective.tokenizer)
    assert sum(part.numel() for part in copy.parameters()) < 1_000_000


def test_an_epoch_depends_on_torchs_seed_alone():
    objective = objective_for([written("A b|."), written("C|, d e|!")] * 9, epochs=1)
    drawn = []
    for seed in (1, 2, 1):
        torch.manual_seed(seed)
        drawn.append((objective.draw_epoch(), objective([0, 1]).item()))
    assert drawn[0] == drawn[2] != drawn[1]


def test_validation_counts_words_and_sentences(tokenizer):
    objective = objective_for([written("a")], epochs=1)
    objective.tokenizer = tokenizer
    figures = objective.validate([written("Bob's=Bob+'s dog ran|."), written("The cat sat.")])
    assert figures["words"] == pytest.approx(100 * 2 * 7 / (8 + 9))
    assert figures["sentences"] == 100
    assert objective.headline in figures


@pytest.mark.parametrize("seed", range(20))
def test_closings_are_the_best_of_all(seed):
    generator = np.random.default_rng(seed)
    places, forced = generator.normal(size=(7, 4)), generator.random(7) < 0.3
    forced[-1] = True
    paths = [path for path in map(np.array, product([0, 1], repeat=7)) if path[forced].all()]
    best = max(paths, key=lambda path: places[range(7), 2 * np.roll(path, 1) + path].sum())
    assert best_closings(places, forced).tolist() == best.tolist()


@pytest.mark.parametrize(("proper_uses", "learned"), [(0, True), (1, True), (2, False)])
def test_a_typo_that_is_more_often_a_word_teaches_no_split(proper_uses, learned):
    typos = written("Its=It+s set|up")
    typos.words[1].feats, typos.words[2].misc = "Typo=Yes", "CorrectSpaceAfter=Yes|SpaceAfter=No"
    examples = objective_for(
        [*[typos] * 4, *[written("its setup")] * proper_uses], epochs=1
    )._examples
    spaces, multiword = examples.flags()
    assert (multiword[0], not spaces[1], "cut\tset\tup" in examples.rules()) == (learned,) * 3
