import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings

from tensorvine.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
SAMPLE = ROOT / "examples" / "sample"
SMALL_TAGGER = [f"--set={key}" for key in ("hidden=16", "layers=1", "buckets=512", "epochs=8")]
SMALL_ENCODER = [
    f"--set={key}" for key in ("embedding=24", "hidden=24", "layers=2", "dropout=0.1", "epochs=12")
]


def training_log(folder):
    return list(map(json.loads, (folder / "training-log.jsonl").read_text().splitlines()))


def assert_valid(conllu):
    """By UD's own validator."""
    command = [Path(sys.executable).with_name("udvalidate"), "--lang", "en", "--level", "2"]
    done = subprocess.run(command, input=conllu.encode(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def treebanks():
    folder = ROOT.parent / "shared" / "treebanks"
    if not folder.is_dir():
        pytest.skip("needs the treebanks in ../shared/treebanks")
    return folder


@pytest.fixture
def run(capsys):
    """Runs a command in this process."""

    def command(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err)

    return command


@pytest.fixture
def model(run, tmp_path):
    """A folder with a model of the sample treebank."""
    folder = tmp_path / "model"
    assert run("train", "vine", "--train", SAMPLE / "train.conllu", "--out", folder).status == 0
    return folder


def sample_training(kind, folder):
    """The arguments that train a small network of this kind on the sample treebank."""
    suffix = "conllu" if kind == "neural" else "ptb"
    files = ["--train", SAMPLE / f"train.{suffix}", "--dev", SAMPLE / f"dev.{suffix}"]
    sizes = {
        "pcfg": SMALL_TAGGER,
        "spans": SMALL_ENCODER,
        "neural": [*SMALL_ENCODER, "--set=tokenizer_epochs=2"],
    }
    return ["train", kind, *map(str, [*files, "--out", folder]), *sizes[kind]]


def _trained(kind, tmp_path_factory):
    folder = tmp_path_factory.mktemp(kind)
    with pytest.raises(SystemExit, match="0"):
        main(sample_training(kind, folder))
    return folder


# These are slower to train, so tests share them and must not change them.
@pytest.fixture(scope="session")
def pcfg_model(tmp_path_factory):
    return _trained("pcfg", tmp_path_factory)


@pytest.fixture(scope="session")
def neural_model(tmp_path_factory):
    return _trained("neural", tmp_path_factory)


@pytest.fixture(scope="session")
def spans_model(tmp_path_factory):
    return _trained("spans", tmp_path_factory)


@pytest.fixture
def thread_count():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
