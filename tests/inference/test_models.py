import itertools
import json
import pickle

import pytest

import tensorvine as tv
from tensorvine.corpus.batches import WINDOW_WORDS
from tensorvine.inference import folders
from tests.conftest import SAMPLE
from tests.sentences import sentence


def parsed_text(model):
    return "".join(own.to_conllu() for own in model.parse(tv.read_conllu(SAMPLE / "dev.conllu")))


def test_the_folder(model):
    assert json.loads((model / "config.json").read_text())["format_version"] == 1
    assert sorted(path.suffix for path in model.iterdir()) == [
        ".json",
        ".json",
        ".jsonl",
        ".safetensors",
    ]


def test_overrides_equal_training_with_them(run, model, tmp_path):
    settings = ["--set", "automata=A", "--set", "length=h"]
    run("train", "vine", "--train", SAMPLE / "train.conllu", "--out", tmp_path / "other", *settings)
    overridden, retrained = (
        tv.load(model, overrides={"automata": "A", "length": "h"}),
        tv.load(tmp_path / "other"),
    )
    assert overridden.config == retrained.config
    assert parsed_text(overridden) == parsed_text(retrained)


def test_batching_keeps_the_order_and_the_parses(model):
    parser = tv.load(model)
    kinds = [sentence("DET NOUN VERB ADV " * n) for n in (1, 9, 2, 30, 1, 4)]
    alone = [next(parser.parse(own)) for own in kinds]
    assert list(parser.parse(kinds * 200)) == alone * 200


def test_parsing_streams(model):
    numbers = itertools.count()
    endless = (sentence("DET NOUN VERB") for _ in numbers)
    assert len(next(tv.load(model).parse(endless))) == 3
    assert next(numbers) <= WINDOW_WORDS


def test_a_failed_save_leaves_the_old_model_whole(model, monkeypatch):
    before, config, state = (
        parsed_text(tv.load(model)),
        folders.saved_config(model),
        folders.saved_state(model),
    )
    state.weights["arcs"][:, -1] += 1
    writing = folders.writing

    def full_disk(path):
        if path.name == "config.json":
            raise OSError(28, "No space left on device")
        return writing(path)

    monkeypatch.setattr(folders, "writing", full_disk)
    with pytest.raises(tv.UserError, match="No space left"):
        folders.save(model, config, state)
    assert parsed_text(tv.load(model)) == before


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("weights*", lambda data: data[:-8], "damaged"),
        ("vocab*", lambda data: data.replace(b"NOUN", b"NOON"), "damaged"),
        ("config.json", lambda data: data[:20], "not valid JSON"),
        ("config.json", lambda data: b"[]", "not the config.json of a tensorvine model"),
        ("config.json", lambda data: data.replace(b'version": 1', b'version": 2'), "upgrade"),
    ],
)
def test_a_damaged_model(model, pattern, change, message):
    path = next(model.glob(pattern))
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(tv.UserError, match=message):
        tv.load(model)


@pytest.mark.parametrize("kind", ["neural", "spans"])
def test_a_loaded_model_can_be_sent_to_another_process(kind, request):
    model, text = tv.load(request.getfixturevalue(f"{kind}_model")), "The fox slept ."
    parsed = list(model.parse(text))
    assert list(pickle.loads(pickle.dumps(model)).parse(text)) == parsed
