"""`search=agenda` against the chart, and with typed bounds through the commands."""

import json
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tensorvine import UserError
from tensorvine.parsers.vine.agenda import STATES, as_automata
from tensorvine.search.vine import best_first
from tests.conftest import SAMPLE, training_log
from tests.parsers import test_vine
from tests.sentences import sentence

trained = cache(test_vine.trained)
TAGS = [*sorted({word.upos for own in test_vine.TRAIN for word in own.words}), "NEVER-SEEN"]
DEV = SAMPLE / "dev.conllu"


@pytest.mark.parametrize("automata", "ABC")
@pytest.mark.parametrize(
    "bounds",
    [{}, {"k": 1}, {"k": 4}, {"bounds": "typed"}, {"bounds": "typed", "tightening": 0}],
    ids=str,
)
@settings(max_examples=12)
@given(
    length=st.sampled_from(["none", "d", "h", "dhc"]),
    sizes=st.lists(st.integers(1, 40), min_size=1, max_size=4),
    random=st.randoms(use_true_random=True),
)
def test_the_best_score_is_the_charts(automata, bounds, length, sizes, random):
    parser = trained(automata=automata, length=length, search="agenda", **bounds).parser
    batch = [sentence(" ".join(random.choices(TAGS, k=size))) for size in sizes]
    chart = parser.score(*parser.encode(batch))
    vine, grammar = chart.distribution(), as_automata(chart, STATES[automata])
    found = best_first(*grammar, chart.frame.lengths, bounded=bool(bounds))
    assert [own.heads for own in parser.predict(batch)] == [
        heads[:size] for heads, size in zip(found.heads.tolist(), sizes, strict=True)
    ]
    assert_close(found.scores.float(), vine.max, rtol=1e-5, atol=1e-4)
    assert_close(vine.log_prob(found.heads) + vine.log_partition, vine.max, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("options", [{"probabilities": True}, {"k_best": 2}, {"keep_heads": True}])
def test_the_options_of_parse_give_the_charts_answers(options):
    asked = sentence("DET NOUN VERB DET NOUN PUNCT", [3, *[None] * 5])
    agenda, chart = (trained(search=search) for search in ("agenda", "chart"))
    assert list(agenda.parse(asked, **options)) == list(chart.parse(asked, **options))


def test_a_very_long_sentence_needs_a_bound_or_the_chart():
    with pytest.raises(UserError, match=r"600 words .* search=chart, or a smaller k"):
        next(trained(search="agenda").parse(sentence("DET NOUN VERB " * 200)))
    long = sentence("DET NOUN VERB " * 3000)
    with pytest.raises(UserError, match="too long for search=agenda"):
        next(trained(search="agenda", k=400).parse(long))
    assert len(next(trained(search="agenda", k=4).parse(long))) == 9000


def test_the_commands_report_items_per_word(run, tmp_path):
    files = ["--train", SAMPLE / "train.conllu", "--dev", DEV, "--out", tmp_path]
    assert run("train", "vine", *files, "--set=bounds=typed", "--set=search=agenda").status == 0

    def scores(*settings):
        return json.loads(run("evaluate", DEV, "--model", tmp_path, "--json", *settings).out)

    items = scores()["items_per_word"]
    assert training_log(tmp_path)[-1]["items_per_word"] == items
    assert f"items per word: {items:.2f}" in run("parse", DEV, "--model", tmp_path).err
    assert scores("--set=tightening=1")["items_per_word"] < items
    assert "items_per_word" not in scores("--set=search=chart")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("tightening=0.1", "tightening=0.1 needs bounds=typed"),
        ("bounds=typed tightening=1.5", "expected tightening to be a share from 0 to 1"),
        ("bounds=typed tightening=nan", "expected tightening to be a share from 0 to 1"),
        ("bounds=learned", "expected bounds to be uniform or typed"),
        ("search=beam", "expected search to be chart or agenda"),
        ("left=0.9", "left=0.9 needs"),
    ],
)
def test_keys_that_do_not_apply(run, model, tmp_path, settings, message):
    training = ["train", "vine", "--train", DEV, "--out", tmp_path / "other"]
    for command in (training, ["evaluate", DEV, "--model", model]):
        done = run(*command, *(f"--set={setting}" for setting in settings.split()))
        assert (done.status, done.err.count("\n")) == (2, 1)
        assert message in done.err
