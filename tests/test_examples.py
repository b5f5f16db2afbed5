import json
import re
import runpy
import sys

import pytest
from torch.distributions import Distribution

from tests.conftest import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture
def printed(capsys, monkeypatch, tmp_path):
    """Runs a script from another folder."""
    monkeypatch.chdir(tmp_path)
    # One script turns this off for torch-struct, and it must not stay off for other tests.
    monkeypatch.setattr(Distribution, "_validate_args", Distribution._validate_args)

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return script


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_the_crf_loss_falls(printed):
    out = printed("crf_loss.py")
    losses, correct = numbers(r"loss (\S+),", out), numbers(r"(\d+)%", out)
    assert 0 <= losses[-1] < losses[0] / 20
    assert correct[0] < 50
    assert correct[-1] > 90


def test_structured_attention_finds_the_tree(printed):
    out = printed("structured_attention.py")
    losses = numbers(r"loss (\S+)", out)
    assert losses[-1] < losses[0] / 20
    heads = re.findall(r"attends to (\w+)", out)
    assert heads == ["dog", "dog", "chased", "ROOT", "cat", "chased"]
    assert min(numbers(r"attends to \w+ +(\S+)", out)) > 0.9


def test_torch_struct_compat_and_the_native_layer_agree(printed):
    out = printed("from_torch_struct.py")
    differences = numbers(r"differs by (\S+)", out)
    assert len(differences) == 7
    assert all(difference < 1e-4 for difference in differences)
    free, bounded = (
        max(abs(head - word) for word, head in enumerate(json.loads(heads), 1) if head)
        for heads in re.findall(r"\[.*\]", out)
    )
    assert bounded <= 3 < free


def test_triples_point_into_their_records(printed, tmp_path):
    text = "Bob's dog chased the cat and bit it.\r\nThe barn was destroyed by a storm."
    (tmp_path / "a.csv").write_bytes(f'id,text\r\nx,"{text}"\r\n'.encode())
    (tmp_path / "a.jsonl").write_text(json.dumps({"id": "x", "text": text}))
    out = printed("subject_verb_object.py", "a.csv")
    assert out == printed("subject_verb_object.py", "a.jsonl", "--model", "en")
    rows = [line.split(",") for line in out.splitlines()[1:]]
    assert [[text[int(row[at]) : int(row[at + 1])] for at in (2, 5, 8)] for row in rows] == [
        ["dog", "chased", "cat"],
        ["dog", "bit", "it"],
        ["storm", "destroyed", "barn"],
    ]


def test_the_readme_lists_every_script():
    listed = re.findall(r"\]\((\w+\.py)\)", (EXAMPLES / "README.md").read_text())
    assert sorted(listed) == sorted(path.name for path in EXAMPLES.glob("*.py"))
