"""The treebanks and trained models that the papers' benchmarks share."""

import argparse
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import tensorvine as tv
from tensorvine.inference.folders import MANIFEST
from tensorvine.inference.model import Model
from tensorvine.treebank import Sentence

ROOT = Path(__file__).parent.parent
# For a treebank of a few hundred sentences.
SMALL_NEURAL = {"crossing": "true", "epochs": 30, "joined": 0, "tokenizer_epochs": 0}


def read_arguments(description: str | None, needed: Iterable[str]) -> argparse.Namespace:
    """A folder that holds what is `needed`, and where models and pages go."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--docs", type=Path, default=ROOT / "docs" / "papers")
    return with_treebanks(parser, needed)


def with_treebanks(parser: argparse.ArgumentParser, needed: Iterable[str]) -> argparse.Namespace:
    """Read a script's own arguments, the folder that holds what is `needed`, and `--runs`."""
    parser.add_argument("treebanks", type=Path, help=f"holds {', '.join(needed)}")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs", help="where models are kept")
    arguments = parser.parse_args()
    for name in needed:
        if not (arguments.treebanks / name).exists():
            parser.error(f"there is no {arguments.treebanks / name}")
    return arguments


def load(folder: Path | str | None, **overrides: object) -> Model:
    return tv.load(folder, device="cpu", overrides=overrides)


def trained(
    kind: str, train: Path, dev: Path | None, out: Path, *flags: str, **keys: object
) -> Path:
    """A model that is there already is kept, and an unfinished run goes on."""
    if not (out / MANIFEST).exists():
        files = ["--train", train, "--out", out, *(["--dev", dev] if dev else [])]
        options = ["--device=cpu", "--resume", *(f"--set={k}={v}" for k, v in keys.items())]
        command = [sys.executable, "-m", "tensorvine", "train", kind, *files, *options, *flags]
        subprocess.run(command, check=True)
    return out


class Treebank:
    """A UD treebank. With no training set, the first four fifths of dev stand in for it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.dev, self.test = (self._read(name) for name in ("dev", "test"))
        if (folder / "train.conllu").exists():
            self.train = self._read("train")
        else:
            cut = len(self.dev) * 4 // 5
            self.train, self.dev = self.dev[:cut], self.dev[cut:]

    def _read(self, name: str) -> list[Sentence]:
        return list(tv.read_conllu(self.folder / f"{name}.conllu"))

    def trained(self, kind: str, runs: Path, **keys: object) -> Path:
        out = runs / f"{kind}-{self.folder.name}"
        if (out / MANIFEST).exists():
            return out
        with TemporaryDirectory() as scratch:
            train, dev = Path(scratch) / "train.conllu", Path(scratch) / "dev.conllu"
            for path, sentences in ((train, self.train), (dev, self.dev)):
                path.write_text("".join(map(Sentence.to_conllu, sentences)), encoding="utf-8")
            return trained(kind, train, dev, out, **keys)
