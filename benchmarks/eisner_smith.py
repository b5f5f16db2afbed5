"""Reproduces Eisner and Smith (2005) on UD, and rewrites the results in docs/eisner-smith.md."""

import argparse
import gc
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from benchmarks.timing import machine, side_by_side, table, write_results
from tensorvine.parsers.batches import by_length
from tensorvine.parsers.protocol import State
from tensorvine.parsers.vine.counting import VineCounter
from tensorvine.runs.configs import read_config
from tensorvine.runs.evaluation import score_model, score_oracle
from tensorvine.runs.models import Model
from tensorvine.runs.training import fit
from tensorvine.treebank import Sentence, read_conllu

FOLDERS = {"English": "en_ewt", "Chinese": "zh_gsd", "German": "de_gsd"}
MODELS = [(automata, length) for automata in "ABC" for length in ("none", "d", "h", "dhc")]
BOUNDS = [*range(1, 11), 15, 20]
# The paper's Table 1: recall on the test set, in the order of MODELS.
PAPER_RECALL = {
    "English": [62.2, 70.6, 71.0, 73.1, 70.4, 73.2, 73.7, 75.6, 73.1, 74.5, 75.0, 75.5],
    "Chinese": [49.3, 58.0, 59.1, 60.6, 56.2, 59.5, 60.7, 61.6, 61.0, 60.6, 61.9, 61.8],
    "German": [72.0, 73.0, 74.0, 75.1, 75.1, 73.9, 75.3, 75.5, 76.9, 75.0, 76.3, 75.2],
}
Curve = dict[int | None, dict[str, float]]


@dataclass
class Treebank:
    train: list[Sentence]
    test: list[Sentence]

    @classmethod
    def read(cls, folder: Path) -> "Treebank":
        """With no training set, the first four fifths of dev stand in for it."""
        test = list(read_conllu(folder / "test.conllu"))
        if (folder / "train.conllu").exists():
            return cls(list(read_conllu(folder / "train.conllu")), test)
        dev = list(read_conllu(folder / "dev.conllu"))
        return cls(dev[: len(dev) * 4 // 5], test)

    def count(self, k: int | None) -> State:
        counter = VineCounter(read_config("vine", {"tags": "xpos", "k": k}))
        fit(counter, self.train)
        return counter.state()


def model_of(state: State, **settings: object) -> Model:
    return Model(read_config("vine", {"tags": "xpos", **settings}), state, torch.device("cpu"))


def model_size(state: State, automata: str, length: str) -> int:
    """The paper's measure: how many parameters have a count."""
    arcs, words = state.weights["arcs"], state.weights["words"]

    def distinct(*columns: int) -> int:
        return len(arcs[:, columns].unique(dim=0))

    nearest = arcs[arcs[:, 3] == 0]
    with_child = torch.zeros(len(words), 2, dtype=torch.int64)
    with_child.index_put_((nearest[:, 0] - 1, nearest[:, 2]), nearest[:, -1], accumulate=True)
    by_state = int((with_child > 0).sum() + (with_child < words[:, 1:]).sum())
    stops = 2 * len(words) if automata == "A" else by_state
    children = distinct(0, 1, 2, 3) if automata == "C" else distinct(0, 1, 2)
    lengths = {"none": 0, "d": distinct(2, 4), "h": distinct(0, 4), "dhc": distinct(0, 1, 2, 4)}
    return stops + children + lengths[length] + int((state.weights["roots"][:, 0] < 0).sum())


def soft_constraints(language: str, treebank: Treebank) -> str:
    state = treebank.count(None)
    models = {key: model_of(state, automata=key[0], length=key[1]) for key in MODELS}
    seconds = side_by_side(
        {key: lambda m=model: m.parse_window(treebank.test) for key, model in models.items()},
    )
    words = sum(map(len, treebank.test))
    rows = []
    for (key, model), paper in zip(models.items(), PAPER_RECALL[language], strict=True):
        recalls = (score_model(model, part, language)["recall"] for part in vars(treebank).values())
        speed, size = f"{words / seconds[key] / 1e3:.0f}", f"{model_size(state, *key):,}"
        rows.append([*key, *(f"{recall:.1f}" for recall in recalls), paper, speed, size])
    header = ["automata", "length", "train recall", "test recall", "paper's test recall"]
    return table([*header, "1000 words/s", "parameters"], rows)


def hard_constraints(language: str, treebank: Treebank) -> Curve:
    """Model C with no length factor, as in the paper."""
    curve, whole, search, test = {}, {}, {}, treebank.test
    for k in [*BOUNDS, None]:
        model = model_of(treebank.count(k), automata="C", length="none", k=k)
        curve[k] = score_model(model, test, language)
        curve[k]["oracle"] = score_oracle(model, test, language)["f1"]
        whole[k] = lambda m=model: m.parse_window(test)
        batches = [[test[index] for index in batch] for batch in by_length(test, model.parser.cost)]
        encoded = [model.parser.encode(batch) for batch in batches]
        search[k] = lambda p=model.parser, e=encoded: [p.distribution(*batch).mode for batch in e]
    for name, runs in (("speed", whole), ("search speed", search)):
        for k, seconds in side_by_side(runs).items():
            curve[k][name] = sum(map(len, test)) / seconds / 1e3
    return curve


def curve_table(curve: Curve) -> str:
    rows = [
        [
            k or "none",
            *(f"{point[name]:.1f}" for name in ("precision", "recall", "f1", "oracle")),
            *(f"{point[name]:.0f}" for name in ("speed", "search speed")),
        ]
        for k, point in curve.items()
    ]
    return table(
        ["k", "precision", "recall", "F", "oracle F", "1000 words/s", "search alone"], rows
    )


def plot(curves: dict[str, Curve], path: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    axes = [("recall", "precision"), ("search speed", "f1")]
    for panel, (x, y) in zip(panels, axes, strict=True):
        for language, curve in curves.items():
            points = [(curve[k][x], curve[k][y]) for k in BOUNDS]
            (line,) = panel.plot(*zip(*points, strict=True), "o-", markersize=3, label=language)
            panel.plot(curve[None][x], curve[None][y], "*", markersize=12, color=line.get_color())
            for k in (1, 2, 3, 5, 20):
                place = {"xytext": (3, 4), "textcoords": "offset points"}
                panel.annotate(str(k), (curve[k][x], curve[k][y]), fontsize=8, **place)
        panel.grid(alpha=0.3)
    panels[0].set(xlabel="recall, %", ylabel="precision, %")
    panels[1].set(xlabel="search speed, 1000 words/s", ylabel="F, %")
    panels[0].legend()
    figure.suptitle("Model C under a bound k on arc length; a star has no bound")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebanks", type=Path, help=f"holds {', '.join(FOLDERS.values())}")
    parser.add_argument("--docs", type=Path, default=Path(__file__).parent.parent / "docs")
    arguments = parser.parse_args()
    sections, curves = [f"Measured on {machine()}."], {}
    for language, folder in FOLDERS.items():
        if not (arguments.treebanks / folder).is_dir():
            parser.error(f"{arguments.treebanks / folder} is not a folder")
        treebank = Treebank.read(arguments.treebanks / folder)
        gc.freeze()  # or the collector walks the treebank during the timed runs
        curves[language] = hard_constraints(language, treebank)
        sizes = (f"{sum(map(len, part)):,}" for part in (treebank.train, treebank.test))
        sections += [
            f"### {language}",
            "`{}`: {} words for training, {} for the test.".format(folder, *sizes),
            soft_constraints(language, treebank),
            curve_table(curves[language]),
        ]
    plot(curves, arguments.docs / "eisner-smith.png")
    write_results(arguments.docs / "eisner-smith.md", sections)


if __name__ == "__main__":
    main()
