import json
from itertools import product

import numpy as np
import pytest
import torch

from tensorvine.parsers.network.weights import restored, stored
from tensorvine.tokenizer import Tokenizer, TokenizerExamples
from tensorvine.tokenizer.lexicon import ABBREVIATION, COMMON, NAME, OPENER, TITLE
from tensorvine.tokenizer.multiword import Expander, learn_rules
from tensorvine.tokenizer.tokens import best_closings
from tensorvine.tokenizer.units import find_units
from tensorvine.tokenizer.variations import Variations, Written
from tensorvine.treebank.text import from_string
from tests.tokenizer.conftest import cut, fixed, objective_for, segment, trained, written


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


def examples_of(*sentences):
    examples = TokenizerExamples()
    for sentence in sentences:
        examples.add(written(sentence) if isinstance(sentence, str) else sentence)
    return examples


def misspelt(line):
    sentence = written(line)
    sentence.words[0].feats = "Typo=Yes"
    return sentence


def test_typos_teach_no_ending_and_spoil_no_true_contraction():
    typos = [misspelt(f"{word}s={word}+s") for word in ("dog", "cat", "hen")]
    examples = examples_of(*typos, *[misspelt("dont=do+nt")] * 3, misspelt("ao=a+o"), "ao=a+o")
    expand = Tokenizer(examples.rules(), fast=False).expander
    assert list(map(expand, ["dogs", "cows", "dont", "ao"])) == [(), (), ("do", "nt"), ("a", "o")]


def test_an_ending_of_letters_needs_a_fair_share_of_the_words_that_have_it():
    seen = {("gonna", ("gon", "na")): 5, ("wanna", ("wan", "na")): 5}
    assert Expander(learn_rules(seen))("finna") == ("fin", "na")
    expand = Expander(learn_rules(seen, [f"{start}na" for start in "abcdefgh"]))
    assert (expand("Donna"), expand("gonna")) == ((), ("gon", "na"))


def test_contractions_stack():
    expand = Expander([("ending", own, "", own) for own in ("n't", "'ve", "'d", "s")])
    assert expand("Couldn\u2019t\u2019ve") == ("Could", "n\u2019t", "\u2019ve")
    assert expand("boss'd") == ("boss", "'d")


def test_plain_text_teaches_abbreviations_and_the_model_holds_only_words():
    examples = examples_of("Sie kam|.")
    text = "Dann kam Hr. Roth mit Obst usw. und ging. Dann sah sie Roth. Dann usw. Dann ging er. "
    examples.add_text(from_string(text * 4))
    rules = examples.rules()
    classes = Tokenizer(rules, fast=False).lexicon.words
    expected = {"Hr": TITLE, "usw": ABBREVIATION, "Roth": NAME, "ging": COMMON, "dann": OPENER}
    assert {word: classes[word] for word in expected} == expected
    assert not any(" " in field for rule in rules for field in rule.split("\t")[1:])


@pytest.mark.parametrize(("shapes", "word"), [("", "Eq."), ("\tperiods", "Eq|.")])
def test_a_period_that_ends_no_sentence_goes_with_its_word_if_the_treebanks_do(shapes, word):
    assert cut("Eq. 4 ends.", fixed(place=3, rules=["cut shapes" + shapes])) == f"{word}|4|ends|."


def test_a_treebank_that_cuts_a_shape_is_followed():
    cutting = examples_of(*["l'|Europe a 3|,|5 km|, p|. ex|. 2|kg"] * 9).rules()
    assert {"cut shapes\tdecimals\tnames\tperiods", "measures\tkg"} <= set(cutting)
    assert "cut shapes" in examples_of(*["O'Hara has 3.5 p. 2"] * 9).rules()


def test_fine_tuning_starts_from_an_older_tokenizers_rules_and_scores():
    earlier = ["whole\tzum\tzu\tdem", "cut\ta\tlot"]
    old = Tokenizer(earlier, fast=False)
    rules = examples_of(*["Er ist a|lot im=in+dem Zoo|."] * 3).rules(earlier)
    weights, cpu = stored("tokenizer", old), torch.device("cpu")
    new = restored("tokenizer", weights, lambda: Tokenizer(rules, fast=False), cpu)
    assert (new.expander("zum"), new.expander("im")) == (("zu", "dem"), ("in", "dem"))
    text = ["Er ist alot (im) Zoo. Ja!"]
    assert new.scores(new.units(text)) == pytest.approx(old.scores(old.units(text)), abs=1e-5)
    again = Tokenizer(examples_of("Nein|!").rules(rules), fast=False)
    assert again.lexicon.words == new.lexicon.words != {}


def test_fine_tuning_drops_what_typos_taught_an_older_tokenizer():
    earlier = ["whole there the re", "whole cannot can not", "cut set up", "ending n't  n't"]
    earlier += ["ending nt  nt", "ending s  s", "ending m  dem"]
    earlier = [rule.replace(" ", "\t") for rule in earlier]
    rules = examples_of("Go there|.").rules(earlier)
    assert [rule for rule in earlier if rule not in rules] == [earlier[at] for at in (0, 2, 5)]
    assert earlier[2] in examples_of("Go|.").rules([*rules, earlier[2]])


def test_a_title_leads_to_names_and_seldom_lacks_its_period():
    examples = examples_of("Sie kam|.")
    text = (
        "Da kam Hr. Roth mit Anl. 4 und Anl. IV. Dann las Hr. Roth die Anl vor. Ja Roth, ja Roth. "
    )
    examples.add_text(from_string(text * 4 + '"Nein," Roth sagte. ' * 2))
    lexicon = Tokenizer(examples.rules(), fast=False).lexicon
    assert list(map(lexicon.of, ["Hr", "Anl", "Roth"])) == [TITLE, ABBREVIATION, NAME]
    assert lexicon.speech_words == {"sagte"}


@pytest.mark.parametrize(("text", "split"), [("", True), ("awhile wont " * 30, False)])
def test_a_run_that_plain_text_shows_to_be_a_word_is_not_split(text, split):
    sentences = [*["a b c d e f g h i j"] * 1000, "awhile=a+while", *[misspelt("wont=wo+nt")] * 3]
    examples = examples_of(*sentences)
    examples.add_text(from_string(text))
    rules = {"whole\tawhile\ta\twhile", "whole\twont\two\tnt"}
    assert rules.intersection(examples.rules()) == (rules if split else set())


def test_a_cut_after_a_contraction_says_nothing_of_a_word():
    assert "cut\tm\ta" not in examples_of(*["I'm=I+'m|a cat"] * 5).rules()


def test_an_expansion_invents_no_word():
    stems = ["ele", "ela", "este"]
    seen = {("d" + stem, ("de", stem)): 2 for stem in stems}
    expand = Expander(learn_rules(seen, stems))
    assert (expand("dele"), expand("dado")) == (("de", "ele"), ())
    older = Expander([("beginning", "d", "de", ""), ("ending", "-lhe", "", "lhe")])
    assert (older("d\xe1-lhe"), older("dar-te")) == (("d\xe1", "lhe"), ())


@pytest.mark.parametrize(("inner", "varied"), [("3", True), ("3.", False)])
def test_a_number_ends_sentences_before_names_unless_the_language_has_ordinals(inner, varied):
    tokens = [*map(Written, ["Roth", "kam", inner, "Mai"]), Written("heim", False)]
    tokens = [*tokens, Written(".", ends_sentence=True)] * 200
    variations = Variations(tokens, Tokenizer(["cut shapes"], fast=False), ["wont"] * 50)
    drawn = variations.draw(0, tokens, 3)
    assert any(own[-1].form.isdigit() for at, own in drawn.items() if at % 6 == 4) == varied
    assert [Written("Wont")] in drawn.values()
