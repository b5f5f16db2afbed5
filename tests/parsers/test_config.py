import runpy

import pytest

import tensorvine as tv
from tensorvine.inference.configs import read_config
from tests.conftest import ROOT

# What each kind refused to change at 45d1d60, beside `model` and `seed`.
TAGGER = "tagger_epochs tagger_order tagger_hidden tagger_layers tagger_buckets"
ENCODER = (
    "encoder features embedding hidden layers dropout storage epochs patience batch_words "
    "learning_rate encoder_learning_rate"
)
FIXED = {
    "greedy": f"tags k smoothing {TAGGER}",
    "neural": f"{ENCODER} {TAGGER} crossing morphology joined tokenizer_epochs",
    "pcfg": "tagger_order hidden layers buckets epochs",
    "phrases": "head_rules embedding hidden rank epochs",
    "spans": ENCODER,
    "vine": f"tags {TAGGER}",
}


@pytest.mark.parametrize("kind", FIXED)
def test_the_keys_that_training_fixes(kind):
    fixed = read_config(kind, {}).keys_where("fixed", True)
    assert set(fixed) == {"model", "seed", *FIXED[kind].split()}


def test_the_manuals_tables_are_the_declarations():
    script = ROOT / "docs" / "reference" / "keys.py"
    written = script.with_suffix(".md").read_text(encoding="utf-8")
    assert written == runpy.run_path(script)["page"](), "run `make keys`"


@pytest.mark.parametrize(
    ("kind", "key", "values"),
    [
        ("neural", "k", "a whole number from 1 to 2000, or none"),
        ("neural", "dropout", "a number from 0 to below 1"),
        ("neural", "learning_rate", "a number above 0, up to 1, or auto"),
        ("neural", "single_root", "true or false"),
        ("neural", "boundaries", "tagger, vine or both"),
        ("neural", "root", "a probability from 0 to 1, or auto"),
        ("pcfg", "beam_margin", "a number above 0, auto or none"),
        ("pcfg", "constraints", "none, or any of ghp, hp, quad, linear, unary joined by +"),
    ],
)
def test_an_error_says_what_the_key_takes(kind, key, values):
    with pytest.raises(tv.UserError) as raised:
        read_config(kind, {key: "-7"})
    assert str(raised.value) == f"expected {key} to be {values}, found '-7'"
