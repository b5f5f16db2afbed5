import pickle
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine.parsers.neural.lemmatizer import Lemmatizer, LexiconCounts
from tensorvine.parsers.neural.lemmatizer.edits import bare, edit_script
from tensorvine.treebank import Word

ENGLISH = {
    "NOUN Plur": "vines/vine walls/wall roots/root berries/berry cherries/cherry mice/mouse "
    "boxes/box taxes/tax Barrels/barrel Cellars/cellar reformers/reformer",
    "NOUN Sing": "vine wall glass cookie leaf Cork/cork TV",
    "VERB Past": "walked/walk picked/pick pruned/prune went/go saw/see planted/plant "
    "stopped/stop dropped/drop trapped/trap",
    "VERB Inf": "saw hope pee",
    "PROPN Sing": "Alsace Mosel Douro Rioja Tokaj Loire Porto Jerez Soave Etna McLaren",
}


def words(lexicon):
    for tags, entries in lexicon.items():
        upos, feats = tags.split()
        for entry in entries.split():
            form, _, lemma = entry.partition("/")
            yield Word(form, lemma or form, upos, feats=feats)


def lines_of(lexicon, earlier=()):
    counts = LexiconCounts(earlier)
    counts.add(words(lexicon))
    return counts.lines()


def assert_lemmas(lines, expected):
    lemmas = Lemmatizer(lines)
    found = {w.form: lemmas[w.form, w.upos, w.xpos, w.feats] for w in words(expected)}
    assert found == {w.form: w.lemma for w in words(expected)}


@pytest.mark.parametrize(
    "expected",
    [
        {"VERB Past": "went/go saw/see WENT/go", "NOUN Plur": "Mice/mouse"},
        {"VERB Inf": "saw"},
        {"NOUN Plur": "orchards/orchard Ferries/ferry foxes/fox", "NOUN Sing": "moss"},
        {"NOUN Plur": "cookies/cookie TVs/TV", "VERB Past": "hoped/hope jumped/jump"},
        {"VERB Past": "peeped/peep chopped/chop", "NOUN Plur": "reforms/reform"},
        {"PROPN Sing": "Barolo O'Neill MCLAREN/McLaren", "SYM _": "§ ß İ"},
    ],
    ids=[
        "irregular",
        "by its features",
        "by analogy",
        "towards a known lemma",
        "not a lookalike",
        "as written",
    ],
)
def test_english_lemmas(expected):
    assert_lemmas(lines_of(ENGLISH), expected)


def test_both_ends_and_the_accents_may_change():
    german = {
        "VERB Part": "gemacht/machen gesagt/sagen gekauft/kaufen verkauft/verkaufen",
        "NOUN Plur": "Kinder/Kind Felder/Feld Bilder/Bild",
        "NOUN Sing": "Haus",
    }
    new = {"VERB Part": "gelacht/lachen verdient/verdienen", "NOUN Plur": "Häuser/Haus Lieder/Lied"}
    assert_lemmas(lines_of(german), new)
    greek = {"NOUN Nom": "θεὸς/θεός ναὸς/ναός ψυχὴ/ψυχή φωνὴ/φωνή"}
    assert_lemmas(lines_of(greek), {"NOUN Nom": "ἀνὴρ/ἀνήρ"})


def test_a_decomposed_form_gets_the_same_lemma():
    lemmas = Lemmatizer(lines_of({"VERB Past": "été/être"}))
    assert lemmas[unicodedata.normalize("NFD", "été"), "VERB", "_", "Past"] == "être"


def test_xpos_tells_lemmas_apart_where_there_are_no_features():
    counts = LexiconCounts()
    counts.add([Word("saw", "see", "VERB", "VBD"), Word("saw", "saw", "VERB", "VB"), Word("x")])
    lemmas = pickle.loads(pickle.dumps(Lemmatizer(counts.lines())))
    assert [lemmas["saw", "VERB", xpos, "_"] for xpos in ("VBD", "VB")] == ["see", "saw"]
    assert len(counts.lines()) == 2


def test_a_lexicon_can_be_added_to():
    lines = lines_of({"NOUN Plur": "geese/goose mice/mice mice/mice"}, lines_of(ENGLISH))
    assert_lemmas(lines, {"NOUN Plur": "geese/goose mice/mice", "VERB Past": "went/go"})


SPELLINGS = st.text("abáßİ\u0301 -", min_size=1, max_size=7)


@given(SPELLINGS, SPELLINGS)
def test_a_script_turns_its_form_into_its_lemma_but_for_accents(form, lemma):
    if script := edit_script(form, lemma):
        (cut_front, add_front), (cut_back, add_back) = script
        stem = form[len(cut_front) : len(form) - len(cut_back)]
        letters = [list(map(bare, own)) for own in (add_front[::-1] + stem + add_back, lemma)]
        assert letters[0] == letters[1]


@given(st.lists(st.tuples(SPELLINGS, SPELLINGS), max_size=8), SPELLINGS)
def test_every_word_gets_some_lemma(pairs, form):
    counts = LexiconCounts()
    counts.add(Word(*pair, "X") for pair in pairs)
    assert Lemmatizer(counts.lines())[form, "X", "_", "_"]
