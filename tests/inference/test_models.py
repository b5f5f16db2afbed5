import itertools
import json
import pickle
import shutil

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tensorvine as tv
from tensorvine.corpus.batches import WINDOW_WORDS
from tensorvine.inference import folders
from tests.conftest import SAMPLE
from tests.sentences import sentence
from tests.test_stored_formats import FORMAT_1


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


@pytest.mark.parametrize("ending", [b"\r\n", b"\r"])
def test_a_model_whose_line_ends_were_changed(model, ending):
    before = parsed_text(tv.load(model))
    for path in model.glob("*.json*"):
        path.write_bytes(path.read_bytes().replace(b"\n", ending))
    assert parsed_text(tv.load(model)) == before
    (path,) = model.glob("vocabularies-*")
    path.write_bytes(path.read_bytes().replace(b"NOUN", b"NAME"))
    with pytest.raises(tv.UserError, match="damaged"):
        tv.load(model)


class Allocations(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        found = function(*arguments, **options or {})
        if isinstance(found, torch.Tensor) and not found.is_meta:
            self.largest = max(self.largest, found.nbytes)
        return found


@pytest.mark.parametrize(
    ("kind", "key", "size"),
    [
        *((kind, "hidden", 4096) for kind in ("neural", "spans", "pcfg", "phrases")),
        ("neural", "embedding", 4096),
        ("pcfg", "buckets", 1 << 24),
        ("greedy", "tagger_buckets", 1 << 24),
    ],
)
def test_an_edited_size_is_refused_before_it_takes_memory(tmp_path, kind, key, size):
    folder = shutil.copytree(FORMAT_1 / kind, tmp_path / "model")
    manifest = json.loads((folder / "config.json").read_text())
    manifest["config"][key] = size
    (folder / "config.json").write_text(json.dumps(manifest))
    with Allocations() as seen, pytest.raises(tv.UserError, match="no saved weight has the shape"):
        tv.load(folder)
    assert seen.largest < 1e6


@pytest.mark.parametrize(
    ("kind", "keys"),
    [("vine", {"search": "agenda"}), ("pcfg", {"search": "beam"})],
)
def test_a_model_pickles_whatever_its_search(kind, keys):
    model = tv.load(FORMAT_1 / kind, overrides=keys)
    given = list(tv.read_conllu(SAMPLE / "dev.conllu"))
    parsed = list(model.parse(given))
    assert list(pickle.loads(pickle.dumps(model)).parse(given)) == parsed


@pytest.mark.parametrize("kind", ["neural", "spans"])
@pytest.mark.parametrize("given", ["Grapes\nripen \0", ["Grapes", "\0"]])
def test_a_nul_is_no_word(kind, given):
    with pytest.raises(tv.UserError, match="NUL character"):
        next(tv.load(FORMAT_1 / kind).parse(given))


@pytest.mark.parametrize("name", ["config.json", "weights-*"])
def test_the_output_cannot_replace_a_models_file(run, model, name):
    done = run("parse", SAMPLE / "dev.conllu", "--model", model, "--output", *model.glob(name))
    assert (done.status, "one of a model's files" in done.err) == (2, True)
    assert tv.load(model).config.model == "vine"
