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


@pytest.fixture(scope="session")
def pcfg_model(tmp_path_factory):
    """The same for a phrase model, which is slower to train, so tests must not change it."""
    folder = tmp_path_factory.mktemp("pcfg")
    files = ["--train", SAMPLE / "train.ptb", "--dev", SAMPLE / "dev.ptb", "--out", folder]
    with pytest.raises(SystemExit, match="0"):
        main(["train", "pcfg", *map(str, files), *SMALL_TAGGER])
    return folder


@pytest.fixture
def thread_count():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
