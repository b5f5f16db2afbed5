import io
import json
import random
import subprocess
import sys
from itertools import count, islice, pairwise

import pytest
from udtools import udeval

from tensorvine import Sentence, Word, load, read_conllu
from tensorvine.corpus.reporting import Reporter
from tensorvine.evaluation import stretches
from tensorvine.evaluation.stretches import Spelt
from tensorvine.metrics.attachment import AlignedScores, AttachmentScores
from tensorvine.parsers.neural.parser import NeuralParser
from tensorvine.tokenizer.exceptions import read_exceptions
from tensorvine.treebank.surface import raw_pieces, spelled, written_tokens
from tensorvine.treebank.text import raw_text
from tests.conftest import SAMPLE

NAMES = "Tokens Sentences Words UPOS XPOS UFeats AllTags Lemmas UAS LAS CLAS MLAS BLEX"
OFFICIAL = {name.lower().replace("ufeats", "feats"): name for name in NAMES.split()}
FORMAT_1 = SAMPLE.parent.parent / "tests" / "fixtures" / "format-1"


def conllu(sentences):
    return "".join(map(Sentence.to_conllu, sentences))


def official(gold, predicted):
    settings = {"multiple_roots_okay": True}
    files = (
        udeval.load_conllu(io.StringIO(conllu(own)), "", settings) for own in (gold, predicted)
    )
    scores = udeval.evaluate(*files)
    return pytest.approx({key: 100 * scores[name].f1 for key, name in OFFICIAL.items()}, abs=1e-9)


def cut(chance, items, share):
    cuts = [0, *(at for at in range(1, len(items)) if chance.random() < share), len(items)]
    return [items[start:end] for start, end in pairwise(cuts)]


def random_word(chance, form):
    def often(usual, *others):
        return usual if chance.random() < 0.8 else chance.choice(others)

    feats = often("Case=Nom|Number=Sing", "Number=Sing|Case=Nom|Typo=Yes", "_", "Case=Acc")
    deprel = chance.choice(["obj", "obj", "obj:lvc", "det", "det", "case", "punct"])
    return Word(form, often("a", "b", "_"), often("X", "NOUN"), often("x", "y"), feats, 0, deprel)


def tokenised(chance, text):
    """Cut a text of few letters at random, so that unrelated words often look alike."""
    sentences = []
    for tokens in cut(chance, cut(chance, text, chance.choice([0.4, 0.8])), 0.3):
        own = Sentence([])
        for token in tokens:
            forms = [chance.choice(["", "", "", " ", "\xa0"]).join(token)]
            if chance.random() < 0.25:
                parts = chance.choices(["a", "b", "A", "ab", "a b"], k=chance.randint(2, 3))
                line = f"{len(own) + 1}-{len(own) + len(parts)}\t{forms[0]}" + "\t_" * 8
                own.other_lines.append((len(own), line))
                forms = parts
            own.words += [random_word(chance, form) for form in forms]
        for at, word in enumerate(own.words):
            word.head = at if chance.random() < 0.8 else chance.randint(0, at)
        sentences.append(own)
    return sentences


def aligned(gold, predicted):
    scores = AlignedScores(stratified=True)
    files = [map(Spelt.of, own) for own in (gold, predicted)]
    for stretch in stretches.stretches(["gold", "predicted"], files, Reporter()):
        scores.add_stretch(*stretch)
    scores.finish()
    return scores


@pytest.mark.parametrize("most", [2, 2000])
def test_random_tokenisations_score_as_in_udeval(monkeypatch, most):
    monkeypatch.setattr(stretches, "MOST_SENTENCES", most)
    chance, best = random.Random(most), dict.fromkeys(OFFICIAL, 0)
    for _ in range(400):
        text = "".join(chance.choices("ab", k=chance.randint(1, 40)))
        gold, predicted = tokenised(chance, text), tokenised(chance, text)
        scores = aligned(gold, predicted)
        found = {name: scores.all_percentages()[name] for name in OFFICIAL}
        assert found == official(gold, predicted)
        matched, *sizes = map(sum, zip(*scores.strata, strict=True))
        assert 200 * matched / sum(sizes) == pytest.approx(found["las"])
        best = {name: max(best[name], found[name]) for name in best}
    assert min(best.values()) > 20


def test_the_same_tokens_score_as_in_udeval_with_or_without_alignment():
    chance = random.Random(0)
    gold, scores = tokenised(chance, "abba" * 200), AttachmentScores()
    predicted = [own.with_words([random_word(chance, form) for form in own.forms]) for own in gold]
    for wanted, found in zip(gold, predicted, strict=True):
        for at, word in enumerate(found.words):
            word.head = at
        scores.add(wanted, found)
    both = aligned(gold, predicted)
    assert {name: both.all_percentages()[name] for name in OFFICIAL} == official(gold, predicted)
    assert (scores.percentages(), both.retokenised) == (both.percentages(), False)


def chain(text):
    words = [Word(form, form, "X", head=at, deprel="dep") for at, form in enumerate(text.split())]
    return Sentence(words)


@pytest.fixture
def evaluate(run, tmp_path, monkeypatch):
    """Score texts in which | ends a sentence, and a sentence that starts with ! has a cycle."""
    monkeypatch.chdir(tmp_path)

    def evaluate(gold, predicted, *options, other=None):
        for name, text in {"gold": gold, "predicted": predicted, "other": other or gold}.items():
            sentences = [chain(own.lstrip("!")) for own in text.split("|")]
            for own, sentence in zip(text.split("|"), sentences, strict=True):
                sentence.words[0].head = int(own.startswith("!"))
            (tmp_path / name).write_text(conllu(sentences))
        done = run("evaluate", "gold", "--predicted", "predicted", "--json", *options)
        return done.err if done.status else json.loads(done.out)

    return evaluate


def test_which_metrics_a_file_gets(evaluate):
    usual = ["uas", "las", "upos", "precision", "recall", "f1"]
    assert list(evaluate("a b|c", "a b|c")) == [*usual, "lemmas"]
    for scores in (
        evaluate("a b|c", "a b|c", "--from=text"),
        evaluate("a b|c", "ab|c"),
        evaluate("a b|c", "a|b c"),
    ):
        assert set(scores) == {*usual, *OFFICIAL}


@pytest.mark.parametrize(
    ("predicted", "problem"),
    [
        ("ab c|d x", "predicted:5: found 'x' where the gold sentence at gold:4 has 'e'"),
        ("a b|c d", "gold:6: predicted ends before 'e'"),
        ("a b|c d e f", "predicted:7: gold ends before 'f'"),
        ("ab cde|f", "predicted:4: gold ends before this sentence"),
    ],
)
@pytest.mark.parametrize("options", [[], ["--skip-invalid"]])
def test_other_characters_are_an_error_that_names_both_files(evaluate, predicted, problem, options):
    assert problem in evaluate("a b|c d e", predicted, *options)


@pytest.mark.parametrize(
    ("gold", "predicted", "skipped"),
    [
        ("a b|c d|e f|g h", "a b|!c|d e f|g h", 2),
        ("a b|!c d|e f|g h", "a b|cd ef|g h", 2),
        ("a b|c d|e f|g h", "a b|!c|e f|g h", 1),
        ("a b|c d|e f|g h", "a b|!x y|e f|!g", 2),
    ],
)
def test_an_invalid_sentence_takes_its_stretch_with_it(evaluate, gold, predicted, skipped):
    assert "cycle" in evaluate(gold, predicted)
    scores = evaluate(gold, predicted, "--skip-invalid")
    assert (scores["las"], scores["skipped"]) == (100, skipped)


def test_two_tokenisations_can_be_compared(evaluate):
    gold, worse = "|".join(["a b c d"] * 20), "|".join(["a b|cd"] * 20)
    scores = evaluate(gold, worse, "--against=other")
    assert (scores["las"], scores["other_las"]) == (pytest.approx(400 / 7), 100)
    assert scores["p_value"] < 0.001


def test_the_gold_words_need_no_multiword_tokens():
    gold = chain("de le pain")
    gold.other_lines.append((0, "1-2\tdu" + "\t_" * 8))
    assert aligned([gold], [chain("de le pain")]).percentages()["las"] == 100


def test_files_that_share_no_sentence_end_are_streamed(monkeypatch, evaluate):
    monkeypatch.setattr(stretches, "MOST_SENTENCES", 10)
    gold = (Spelt.of(chain("a a")) for _ in count())
    predicted = (Spelt.of(chain("a a" if at else "a")) for at in count())
    scores = AlignedScores()
    for stretch in islice(stretches.stretches("gp", [gold, predicted], Reporter()), 50):
        scores.add_stretch(*stretch)
    assert scores.right["words"] > scores.words - 5 > 400
    problem = evaluate("a a|" * 20 + "a", "a|" + "a a|" * 19 + "!a a", "--skip-invalid")
    assert "it cannot be skipped" in problem


def test_a_model_is_scored_on_raw_text_as_by_udeval(run, tmp_path):
    gold = list(read_conllu(SAMPLE / "train.conllu"))
    gold[3].other_lines.insert(0, (0, "# newpar"))
    gold[5].words[0].misc = "SpaceAfter=No"
    del gold[7].words[-1]
    (tmp_path / "gold").write_text(conllu(gold))
    texts = [spelled(written_tokens(sentence)) for sentence in gold]
    expected = f"{''.join(texts[:3]).rstrip()}\n\n{''.join(texts[3:]).rstrip()}\n"
    assert "".join(raw_pieces(gold)) == raw_text(gold) == expected
    scores = json.loads(run("evaluate", tmp_path / "gold", "--from", "text", "--json").out)
    parsed = list(load().parse(raw_text(gold)))
    assert {name: scores[name] for name in OFFICIAL} == official(gold, parsed)
    assert 50 < scores["words"] < 100
    assert scores["words_per_second"] > 0


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (["--model", FORMAT_1 / "vine"], "this is a vine model"),
        (["--model", FORMAT_1 / "pcfg"], "this is a pcfg model"),
        (["--oracle"], "take no --from text"),
        (["--predicted", SAMPLE / "dev.ptb"], "looks like brackets"),
    ],
)
def test_what_cannot_be_scored_from_text(run, options, problem):
    done = run("evaluate", SAMPLE / "dev.conllu", "--from=text", *options)
    assert (done.status, problem in done.err) == (2, True)


def test_exceptions_reach_the_tokenizer(run, tmp_path, monkeypatch):
    requests, segment = [], NeuralParser.segment

    def spy(self, passages, ids, request):
        requests.append(request)
        return segment(self, passages, ids, request)

    monkeypatch.setattr(NeuralParser, "segment", spy)
    (tmp_path / "rules").write_text("basket -> bas ket\n")
    arguments = ["evaluate", SAMPLE / "dev.conllu", "--exceptions", tmp_path / "rules"]
    assert "needs --from text" in run(*arguments).err
    assert run(*arguments, "--from=text").status == 0
    assert {own.exceptions for own in requests} == {read_exceptions(tmp_path / "rules")} != {()}


def test_scoring_a_file_needs_no_torch():
    dev = SAMPLE / "dev.conllu"
    command = ["-X", "importtime", "-m", "tensorvine", "evaluate", dev, "--predicted", dev]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert "torch" not in {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
