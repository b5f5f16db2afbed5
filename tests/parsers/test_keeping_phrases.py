import math
import random
from collections import defaultdict
from functools import cache

import pytest
import torch

import tensorvine as tv
from tensorvine import Phrase, Sentence, UserError, Word
from tensorvine.charts.grammar import cpu
from tensorvine.constraints import Policies, Ratios
from tensorvine.parsers.pcfg.keeping import KeepingSearch, MarkedSentence
from tensorvine.parsers.phrase.given import Inventory
from tensorvine.parsers.spans.network import cell_scores, every_cell
from tensorvine.treebank import partial
from tensorvine.treebank.phrases import plain_label
from tests.conftest import SAMPLE
from tests.parsers.test_pcfg import DEV, GRAMMARS, TRAIN, search_for

pytestmark = pytest.mark.filterwarnings("ignore:the model has no tag or label")
FORMAT_1 = SAMPLE.parent.parent / "tests" / "fixtures" / "format-1"


def read(text):
    return [partial.parse_block(own) for own in partial.split(text.split("\n"), "in")]


def keeps(given, found):
    """Each span must have the given labels in their order, among any others."""
    chains = defaultdict(list)
    for label, *span in found:
        chains[tuple(span)].append(label)
    rests = defaultdict(lambda: iter(()), {span: iter(own) for span, own in chains.items()})
    return all(any(label in ("?", own) for own in rests[tuple(span)]) for label, *span in given)


def random_phrases(chance, words, labels, most=3):
    phrases = []
    for _ in range(chance.randint(1, most)):
        first, last = sorted(chance.choices(range(words), k=2))
        if not any(a < first <= b < last or first < a <= last < b for _, a, b in phrases):
            stacked = chance.choices(labels, k=chance.choice([1, 1, 1, 2]))
            phrases += [Phrase(label, first, last) for label in stacked]
    return sorted(phrases, key=lambda own: (own.first, -own.last))


def test_the_reader_takes_bare_words_wildcards_and_whole_trees():
    first, second, third, fourth = read(
        "(NP The (JJ old) dog) (? saw ( a cat )) -LRB-\n\n  No brackets\n"
        "( (S (NP-SBJ (-NONE- *))\n\n  (VP (VB Go))\n) )\n(NP dogs)"
    )
    assert first.forms == ["The", "old", "dog", "saw", "a", "cat", "("]
    assert first.phrases == [("NP", 0, 2), ("?", 3, 5), ("?", 4, 5)]
    assert [word.xpos for word in first.words[:2]] == ["_", "JJ"]
    assert (second.line, second.forms, second.phrases) == (3, ["No", "brackets"], [])
    assert (third.to_brackets(), fourth.line) == ("(TOP (S (VP (VB Go))))", 8)
    assert read((SAMPLE / "train.ptb").read_text()) == TRAIN


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("a\n(NP b c\n(NP d e)", "in:2: a '\\(' is not closed"),
        ("(S a\n b)) c", "in:2: this '\\)' closes nothing; write -LRB-"),
        ("a (b) c", "hold no word"),
        ("(TOP a b) (TOP c d)", "give each tree its own line"),
        ("(-NONE- *)", "only empty elements"),
        ("1\ta" + "\t_" * 8, "a row of CoNLL-U"),
    ],
)
def test_the_reader_names_a_fault(text, problem):
    with pytest.raises(UserError, match=problem):
        read(text)


TINY = read(
    "(S (NP (N a)) (VP (V b) (NP (N a) (N c))))\n(S (VP (V a) (NP (N b)) (NP (N c))))\n"
    "(NP (NP (N b) (N a)) (S (VP (V c))))\n(NP (NP (N a) (V b) (N c)))\n(S (NP (N c)) (VP (V c)))\n"
    "(NP (N a)) (VP (V b) (S (VP (V a) (N a))))"
)


def derivations(search, forms):
    """Map each tree to its best score, with up to three unary rules in a row."""
    pcfg, tags = search.pcfg, search.lexicon.scores([forms])[0].tolist()
    binary = list(zip(pcfg.grammar.binary.tolist(), pcfg.binary.tolist(), strict=True))
    unary = list(zip(pcfg.grammar.unary.tolist(), pcfg.unary.tolist(), strict=True))

    def node(symbol, first, last):
        shown = len(tags[0]) <= symbol < len(pcfg.names) and pcfg.names[symbol]
        return (Phrase(shown, first, last),) if shown else ()

    @cache
    def below(symbol, first, last, depth):
        found = []
        if first == last and symbol < len(tags[0]) and tags[first][symbol] > -math.inf:
            found.append(((), tags[first][symbol]))
        for (parent, left, right), score in binary:
            for middle in range(first, last if parent == symbol else 0):
                found += [
                    (a + b, score + x + y)
                    for a, x in below(left, first, middle, 3)
                    for b, y in below(right, middle + 1, last, 3)
                ]
        for (parent, child), score in unary:
            if parent == symbol and depth:
                found += [(a, score + x) for a, x in below(child, first, last, depth - 1)]
        return [(node(symbol, first, last) + tree, score) for tree, score in found]

    best = defaultdict(lambda: -math.inf)
    for symbol, root in enumerate(pcfg.root.tolist()):
        for tree, score in below(symbol, 0, len(forms) - 1, 3) if root > -math.inf else ():
            best[tree] = max(best[tree], root + score)
    return best


def keeping_search(trees, **settings):
    search = search_for(trees, **settings)
    tags = search.lexicon.scores([["a"]]).shape[2]
    inventory = Inventory(search.pcfg.names[:tags], set(search.pcfg.names[tags:]) - {""})
    return search, inventory, KeepingSearch(search, inventory)


@pytest.mark.parametrize("settings", GRAMMARS)
def test_the_pcfg_finds_the_best_tree_that_has_the_brackets(settings):
    (search, inventory, keeping), chance = keeping_search(TINY, **settings), random.Random(0)
    derived = 0
    for forms in (["a", "b"], ["a", "b", "c"], ["b", "a", "c"]):
        trees = derivations(search, forms)
        batch = [
            Sentence(
                list(map(Word, forms)),
                phrases=random_phrases(chance, len(forms), ["?", "NP", "VP", "S"], 2),
            )
            for _ in range(40)
        ]
        found = keeping.parse(batch, dict(enumerate(map(inventory.given, batch))), None, Policies())
        for row, given in enumerate(batch):
            assert keeps(given.phrases, found[row].phrases)
            assert found[row].to_brackets()
            if scores := [score for tree, score in trees.items() if keeps(given.phrases, tree)]:
                assert trees.get(tuple(found[row].phrases)) == pytest.approx(max(scores), abs=1e-4)
                derived += 1
    assert 10 < derived == 120 - search.counts["glued"] < 120


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_bracket_outranks_a_mask_and_a_width(side):
    search, inventory, keeping = keeping_search(TRAIN, binarisation=side, max_width=2)
    batch, lengths = TRAIN[:8], torch.tensor(list(map(len, TRAIN[:8])))
    shut = Ratios(*torch.full((3, 8, int(lengths.max())), 1e6), lengths)
    found = keeping.parse(
        batch, dict(enumerate(map(inventory.given, batch))), shut, Policies(ghp=0, unary=0)
    )
    assert ([found[row] for row in range(8)], search.counts["retried"]) == (batch, 0)


def test_the_cells_that_brackets_close_save_work():
    search, inventory, keeping = keeping_search(TRAIN, markov=0)
    gold = max(TRAIN, key=len)
    given = gold.with_phrases(["_"] * len(gold), gold.phrases)
    kept = keeping.distribution([MarkedSentence(given, inventory.given(given), None)])
    free, bracketed = (
        cpu.work(*own._problem()[:2]) for own in (search.distribution([gold.forms], None), kept)
    )
    assert bracketed.midpoints < free.midpoints


def binary_trees(first, last):
    if first == last:
        return [{(first, last)}]
    return [
        {(first, last)} | left | right
        for middle in range(first, last)
        for left in binary_trees(first, middle)
        for right in binary_trees(middle + 1, last)
    ]


@torch.inference_mode()
def test_spans_finds_the_best_tree_that_has_the_brackets(spans_model):
    model = tv.load(spans_model, overrides={"constraints": "none", "precision": "float32"})
    parser, chance, forms = model.parser, random.Random(0), DEV[0].forms
    # A flatter distribution, in which a bracket changes what is likely elsewhere.
    parser.network.labels.weight.mul_(0.5)
    parser.network.labels.bias.mul_(0.2)
    cells = every_cell(torch.tensor([len(forms)]))
    scores = parser.network.label_scores(parser.network([forms]), cells)
    spans = [tuple(own) for own in cells.T[:, 1:].tolist()]
    rows, totals = (
        dict(zip(spans, scores, strict=True)),
        dict(zip(spans, cell_scores(scores).tolist(), strict=True)),
    )
    others = 0
    for _ in range(30):
        given = random_phrases(chance, len(forms), ["?", "NP", "VP"])
        wanted = {own[1:] for own in given}
        trees = [own for own in binary_trees(0, len(forms) - 1) if wanted <= own]
        weights = torch.tensor([sum(map(totals.get, own)) for own in trees]).softmax(0).tolist()
        gains = {
            span: sum(w for w, own in zip(weights, trees, strict=True) if span in own)
            * math.exp(rows[span].max() - totals[span])
            - 0.4
            for span in set(spans) - wanted
        }
        best = max(sum(max(0, gains[span]) for span in own - wanted) for own in trees)
        (found,) = model.parse(Sentence(list(map(Word, forms)), phrases=given), keep_phrases=True)
        chosen = {own[1:] for own in found.phrases} - wanted
        assert keeps(given, found.phrases)
        assert sum(map(gains.get, chosen)) == pytest.approx(best, abs=1e-4)
        others += len(chosen)
        for span in wanted:
            chains = [[Phrase(label, *span) for label in own] for own in parser._chains]
            fits = [keeps([own for own in given if own[1:] == span], chain) for chain in chains]
            if any(fits):
                label = rows[span].where(torch.tensor(fits), -math.inf).argmax()
                assert [own for own in found.phrases if own[1:] == span] == chains[label]
    assert others > 30


SETTINGS = [
    ("spans", {}),
    ("spans", {"ghp": -20, "unary": -20}),
    ("pcfg", {"ghp": -20, "unary": -20}),
    ("pcfg", {"constraints": "none", "binarisation": "right"}),
    ("pcfg", {"search": "chart", "decode": "max-marginal"}),
    ("pcfg", {"search": "chart", "max_width": 3}),
    *(("pcfg", {"search": name}) for name in ("beam", "coarse-to-fine", "agenda")),
]


@pytest.mark.parametrize(("kind", "settings"), SETTINGS)
def test_any_brackets_are_kept(request, kind, settings):
    model = tv.load(request.getfixturevalue(f"{kind}_model"), overrides=settings)
    chance, labels = random.Random(1), ["?", "NP-SBJ", "VP", "PP", "S", "PERSON"]
    batch = [
        own.with_phrases(
            chance.choices(["_", "NN", "new"], [8, 1, 1], k=len(own)),
            random_phrases(chance, len(own), labels, 6),
        )
        for own in TRAIN * 2
    ]
    for given, found in zip(batch, model.parse(batch, keep_phrases=True), strict=True):
        assert keeps(given.phrases, found.phrases)
        assert read(found.to_brackets())[0].forms == given.forms
        assert not {"?", "X"} & {own.label for own in found.phrases} or kind == "spans"
        assert all(a.xpos in ("_", b.xpos) for a, b in zip(given.words, found.words, strict=True))
    plain = [Sentence(list(map(Word, own.forms))) for own in DEV]
    mixed = list(model.parse([*plain, TRAIN[0]], keep_phrases=True))
    assert mixed[:3] == list(model.parse([*plain, TRAIN[0]]))[:3]
    assert keeps(TRAIN[0].phrases, mixed[3].phrases)


@pytest.mark.parametrize("kind", ["spans", "pcfg"])
def test_labels_come_back_as_they_were_written(request, kind):
    model = tv.load(request.getfixturevalue(f"{kind}_model"))
    given = read("(NP-SBJ We) carried (THING a heavy basket) .\n(? We) slept .")
    with pytest.warns(UserWarning, match="no tag or label 'THING'"):
        first, second = model.parse(given, keep_phrases=True)
    assert {("NP-SBJ", 0, 0), ("THING", 2, 4)} <= set(first.phrases)
    assert [plain_label(own.label) for own in first.phrases if own[1:] in ((0, 0), (2, 4))] == [
        "NP",
        "THING",
    ]
    assert ("NP", 0, 0) in second.phrases
    assert not {"NP-SBJ", "?", "_"} & {word.xpos for word in first.words + second.words}


@pytest.mark.parametrize("kind", ["spans", "pcfg"])
@pytest.mark.parametrize(
    ("phrases", "problem"),
    [
        ([Phrase("A", 1, 2), Phrase("B", 0, 1)], r"\(0, 1\) and \(1, 2\) cross"),
        ([Phrase("A", 1, 3)], "last < 3"),
        ([Phrase("A", 2, 1)], "first <= last"),
        ([(0, 1)], "expected a Phrase"),
    ],
)
def test_phrases_that_make_no_tree_are_refused(kind, phrases, problem):
    given = Sentence(list(map(Word, "abc")), phrases=phrases)
    with pytest.raises(UserError, match=problem):
        list(tv.load(FORMAT_1 / kind).parse(given, keep_phrases=True))


def test_what_cannot_be_done_is_refused():
    with pytest.raises(UserError, match="a phrases model cannot keep"):
        list(tv.load(FORMAT_1 / "phrases").parse(DEV, keep_phrases=True))
    long = Sentence([Word("a")] * 501, phrases=[Phrase("NP", 0, 1)])
    with pytest.raises(UserError, match="501 words and 1 given phrases is too long"):
        list(tv.load(FORMAT_1 / "pcfg").parse(long, keep_phrases=True))


@pytest.mark.parametrize("kind", ["spans", "pcfg"])
def test_lines_that_a_user_has_written(run, tmp_path, monkeypatch, kind):
    text = "(NP The fox) slept (? in the barn) .\r\nNo brackets\n(S (NP We)\n  (VP rest .))\n" * 3
    (tmp_path / "in").write_text(text, newline="")
    arguments = ["parse", tmp_path / "in", "--model", FORMAT_1 / kind, "--keep-phrases"]
    found = run(*arguments).out
    for given, tree in zip(read(text), read(found), strict=True):
        assert (tree.forms, keeps(given.phrases, tree.phrases)) == (given.forms, True)
    trees = tv.load(FORMAT_1 / kind).parse(text, keep_phrases=True)
    assert [tree.to_brackets() for tree in trees] == found.splitlines()
    monkeypatch.setattr("tensorvine.treebank.sections.SECTION_WORDS", 2)
    assert [own.forms for own in read(run(*arguments).out)] == [own.forms for own in read(text)]
    assert "no other format" in run(*arguments, "--from=text").err
