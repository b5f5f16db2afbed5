"""What holds whatever the network says, and so for older models too."""

# ruff: noqa: RUF001
import textwrap

import pytest

import tensorvine as tv
from tensorvine.encoders.kin import Kin
from tests.tokenizer.conftest import cut, fixed


@pytest.fixture(scope="module")
def cutting():
    return fixed(place=3, rules=["cut shapes\tperiods", "measures\tkm"])


@pytest.fixture(scope="module")
def bundled():
    return tv.load()


@pytest.mark.parametrize(
    "expected",
    [
        "example.co.nz|, a.example.museum|. bücher.de/neu|! t.co/x1 пример.рф",
        "(|https://example.org/a_(b)|) example.org:8080/x|. lib2.py",
        "@a_b1|: #Tag2|, #|1 a|#|b @me@example.social",
        "2.50|% 1,200.5 3,5 [|3|,|4|] 1|,|2|,|3",
        "mp3|/|H2O 4x4 3D 5|km my_name",
        "U.S.A. and Ph.D.|, O'Hara ma'am",
        "End|.|Next 12|.|then said|.|I f|.|eks|.|,",
        "x.ai 163.cn BBC.CO.UK EXAMPLE.IO doi:10.1000/xyz123|, t.co|.",
        "main.c plot.R song.MP3 /usr/local/bin|, ~/a/b.c and|/|or",
        "p|<|.05 .5 4K 3M H₂O CO₂ C++ C#|, B.Eng. too",
    ],
)
def test_shapes_stay_whole(cutting, expected):
    assert cut(expected.replace("|", ""), cutting) == expected.replace(" ", "|")


def test_emphasis_and_quotes_are_parted_from_words():
    assert cut("_So_ ‘A b,’ (10D) x*y", fixed(place=0)) == "_|So|_|‘|A|b,|’|(10D|)|x*y"


@pytest.mark.parametrize(
    "expected",
    [
        "«|The cat slept|.|» ‖ Our dog ran|.",
        "« The cat slept|. » ‖ Our dog ran|.",
        "„|The cat slept|.|“ ‖ Our dog ran|.",
        "The cat slept|.|[|3|]|[|4|] ‖ Our dog ran|.",
        "(|The cat slept|.|) ‖ Our dog ran|.",
        "“|Stop|!|” she said|.",
        "The rates fell|.|12 ‖ Our dog ran|.",
        "The rates fell|.|4,5 ‖ Our dog ran|.",
        "The rates fell|.|¹² ‖ Our dog ran|.",
        "The rates fell|. (|Smith 2001|) ‖ Our dog ran|.",
        "We left|. ‖ « Hurry|! »",
        "Annual Report\n‖ Sales rose in May\n‖ Costs fell",
    ],
)
def test_closing_marks_stay_with_their_sentence(bundled, expected):
    words = [own.replace("|", " ").split() for own in expected.split("‖")]
    text = expected.replace("|", "").replace("‖ ", "")
    assert [sentence.forms for sentence in bundled.parse(text)] == words


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1. A 2) B", "1|.|A ‖ 2|)|B"),
        ("## A\n- B\n(c) D", "#|#|A ‖ -|B ‖ (|c|)|D"),
        ("A » B [7] C, D", "A|» ‖ B|[|7|] ‖ C|, ‖ D"),
    ],
)
def test_no_mark_is_a_sentence_even_if_the_network_ends_one_everywhere(text, expected):
    assert cut(text, fixed(place=3, sentence=9.0)) == expected


WORDS = [
    "openers\tthe\the",
    "names\tTom\tMax",
    "common words\tcaptain\tsuperintendent\tassociate\tmaximum\tdoor",
    "titles\tMr",
    "\t".join(["speech words", "asked", *"abcdefghijklmnopqrst"]),
]


@pytest.fixture(scope="module")
def ending():
    """It ends a sentence after every token, unless a rule forbids it."""
    return fixed(place=3, sentence=9.0, rules=["cut shapes", *WORDS])


@pytest.mark.parametrize(
    ("text", "inside", "holds"),
    [
        ("“Who?” Tom asked.", "”|Tom", True),
        ('"Who?" I asked him.', '"|I', True),
        ("“Who?” Mr. Max asked.", "”|Mr", True),
        ("“Who?” Tom left.", "”|Tom", False),
        ("“Who?” He asked.", "”|He", False),
        ("“Who?” The door opened.", "”|The", False),
        ("Capt. Diaz", "Capt.|Diaz", True),
        ("Supt. Door", "Supt.|Door", True),
        ("Assoc. Prof", "Assoc.|Prof", True),
        ("Capt. The", "Capt.|The", False),
        ("Oslo. Tom", "Oslo.|Tom", False),
        ("J. K. Tom", "K.|Tom", True),
        ("so (cf. Tom 2001)", "cf.|Tom", True),
        ("so (a, cf. Tom)", "cf.|Tom", True),
        ("so (a) b, cf. Tom", "cf.|Tom", False),
        ("in apt. 4B, so", "apt.|4B", True),
        ("Amazon.De", "Amazon.De", True),
        ("Amazon.He", "Amazon.He", False),
    ],
)
def test_the_words_nearby_show_that_a_sentence_goes_on(ending, text, inside, holds):
    assert (inside in cut(text, ending)) == holds


LONG = "Ann and Bob went to Rome and then to Oslo with Kim " * 4


@pytest.mark.parametrize(
    ("text", "sentences"),
    [
        (f"Heading\n{LONG}\n{LONG}{LONG}", 3),
        *((textwrap.fill(LONG * 3, width), 1) for width in (40, 72, 100, 160)),
        (textwrap.fill(LONG, 72) + "\nhttps://example.org/" + "a" * 90, 1),
        ("# Tools\nyou need\n- a pen\n- ink\n| a | b |\n| c | d |", 6),
        (textwrap.fill(LONG, 72).replace("\n", "\n- ", 1), 1),
    ],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_line_break_ends_a_sentence_unless_it_wraps(text, sentences, line_end):
    model = fixed(place=3, sentence=-7.0)
    assert cut(text.replace("\n", line_end), model).count("‖") + 1 == sentences


@pytest.mark.parametrize(
    ("known", "text", "expected"),
    [
        ('"()-$', "«a» „b“ ⟨c⟩ d―e ₹5", '"a" "b" (c) d-e $5'),
        ("«»€", '"a", “b” ("c.") $5', "«a», «b» («c.») €5"),
        ("()", "«a» 'b'", "(a) (b)"),
        ("", "«a» $", "«a» $"),
    ],
)
def test_a_mark_is_read_as_its_kin_that_the_model_knows(known, text, expected):
    marks = "".join(sorted({own for own in text if not own.isalnum() and own != " "}))
    assert Kin(set(known).__contains__).text(text, marks) == expected


def test_straight_quotes_among_words_open_and_close_in_turn():
    kin = Kin(set("«»").__contains__)
    words = kin.sentence(['"', "a", '"', "“", "b", "”"])
    assert "".join(map(kin.word, words)) == "«a»«b»"


def test_the_tagger_reads_unseen_marks_as_their_kin(bundled):
    texts = '"It costs $5 (net)," he said.', "«It costs ₹5 ⟨net⟩,» he said."
    plain, odd = ([(w.upos, w.head, w.deprel) for w in next(bundled.parse(t)).words] for t in texts)
    assert odd == plain
