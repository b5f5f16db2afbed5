import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings

from tensorvine.cli import main

# Triton reads this when it is imported.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

from tests import triton_support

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


def pytest_addoption(parser):
    parser.addoption(
        "--whole-triton",
        action="store_true",
        help="run every case of the slow Triton tests, with more examples",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "interpreted: runs Triton kernels on CPU tensors")
    if triton_support.HAS_TRITON:
        from tensorvine.kernels.gpu import scratch  # noqa: PLC0415

        scratch.POISONED = True
        if triton_support.INTERPRETED:
            triton_support.hasten_interpreter()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and triton_support.DEVICE != "cuda":
        pytest.skip("needs an NVIDIA GPU, with TRITON_INTERPRET unset")
    if item.get_closest_marker("interpreted"):
        if not triton_support.HAS_TRITON:
            pytest.skip("needs Triton")
        if not triton_support.INTERPRETED:
            pytest.skip("needs TRITON_INTERPRET=1")


def _is_thinned(item):
    mark = item.get_closest_marker("interpreted")
    return mark is not None and mark.kwargs.get("thinned", False)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--whole-triton"):
        thinned = list(filter(_is_thinned, items))
        # An inherited test keeps one case in each class.
        kept = {(item.cls, item.function): item for item in thinned}
        dropped = set(thinned) - set(kept.values())
        config.hook.pytest_deselected(items=list(dropped))
        items[:] = [item for item in items if item not in dropped]


@pytest.fixture(autouse=True)
def _spare_the_interpreter(request, monkeypatch):
    name, test = "_hypothesis_internal_use_settings", request.function
    if request.node.get_closest_marker("interpreted") and hasattr(test, name):
        examples = 15 if request.config.getoption("--whole-triton") else 4
        monkeypatch.setattr(test, name, settings(getattr(test, name), max_examples=examples))
    with triton_support.repeats_remembered() if _is_thinned(request.node) else nullcontext():
        yield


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
        "phrases": [f"--set={key}" for key in ("embedding=8", "hidden=32", "rank=16")],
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


@pytest.fixture(scope="session")
def phrases_model(tmp_path_factory):
    return _trained("phrases", tmp_path_factory)


@pytest.fixture
def thread_count():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
