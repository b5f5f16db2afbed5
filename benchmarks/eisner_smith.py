"""Eisner and Smith's (2005) experiments on UD, written to `docs/papers/eisner-smith.md`."""

import gc
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes

from benchmarks import timing
from benchmarks.models import Treebank, read_arguments
from benchmarks.timing import CPU, machine, table, write_results
from tensorvine.corpus.batches import by_length
from tensorvine.evaluation.scoring import score_model, score_oracle
from tensorvine.inference.configs import read_config
from tensorvine.inference.model import Model
from tensorvine.inference.pipeline import parse_window, work_per_word
from tensorvine.parsers.base import State
from tensorvine.parsers.vine.learning import VineLearner
from tensorvine.treebank import Sentence

FOLDERS = {"English": "en_ewt", "Chinese": "zh_gsd", "German": "de_gsd"}
MODELS = [(automata, length) for automata in "ABC" for length in ("none", "d", "h", "dhc")]
BOUNDS = [*range(1, 11), 15, 20]
TIGHTENINGS = [0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 1]
# The paper's Table 1: recall and items per word on the test set, in the order of MODELS.
PAPER_RECALL = {
    "English": [62.2, 70.6, 71.0, 73.1, 70.4, 73.2, 73.7, 75.6, 73.1, 74.5, 75.0, 75.5],
    "Chinese": [49.3, 58.0, 59.1, 60.6, 56.2, 59.5, 60.7, 61.6, 61.0, 60.6, 61.9, 61.8],
    "German": [72.0, 73.0, 74.0, 75.1, 75.1, 73.9, 75.3, 75.5, 76.9, 75.0, 76.3, 75.2],
}
PAPER_ITEMS = {
    "English": [93.6, 97.0, 94.7, 70.4, 93.5, 95.3, 92.1, 67.7, 90.3, 91.7, 88.6, 66.6],
    "Chinese": [146.7, 161.9, 148.3, 106.7, 151.4, 156.9, 144.2, 104.0, 148.3, 154.7, 141.9, 103.4],
    "German": [53.4, 53.2, 48.3, 31.6, 52.9, 52.6, 47.6, 31.5, 48.5, 48.9, 44.3, 31.0],
}
Point = dict[str, float]
Curve = dict[float | None, Point]

side_by_side = partial(timing.side_by_side, rounds=7)


@dataclass
class Results:
    soft: dict[tuple[str, str], Point]
    uniform: Curve
    typed: Curve


def counted(treebank: Treebank, **settings: object) -> State:
    learner = VineLearner(read_config("vine", {"tags": "xpos", **settings}), CPU)
    learner.fit(treebank.train)
    return learner.state()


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


def measured(state: State, test: list[Sentence], **settings: object) -> Point:
    """The chart's scores, and the agenda's work."""
    agenda = model_of(state, search="agenda", **settings)
    parse_window(agenda.parser, test)
    return score_model(model_of(state, **settings).parser, test, "the test set") | work_per_word(
        agenda.parser.work
    )


def soft_constraints(treebank: Treebank) -> dict[tuple[str, str], Point]:
    state, test, points, runs = counted(treebank), treebank.test, {}, {}
    for key in MODELS:
        model = model_of(state, automata=key[0], length=key[1])
        runs[key] = partial(parse_window, model.parser, test)
        points[key] = measured(state, test, automata=key[0], length=key[1])
        points[key]["train"] = score_model(model.parser, treebank.train, "the training set")[
            "recall"
        ]
        points[key]["size"] = model_size(state, *key)
    for key, seconds in side_by_side(runs).items():
        points[key]["speed"] = sum(map(len, test)) / seconds / 1e3
    return points


def hard_constraints(treebank: Treebank) -> tuple[Curve, Curve]:
    """Under uniform and typed bounds. Model C with no length factor, as in the paper."""
    bounds = {("uniform", k): {"k": k} for k in [*BOUNDS, None]}
    bounds |= {("typed", share): {"bounds": "typed", "tightening": share} for share in TIGHTENINGS}
    curves, whole, search, test = {"uniform": {}, "typed": {}}, {}, {}, treebank.test
    for key, settings in bounds.items():
        state = counted(treebank, **settings)
        model = model_of(state, automata="C", length="none", **settings)
        point = measured(state, test, automata="C", length="none", **settings)
        point["oracle"] = score_oracle(model.parser, test, "the test set")["f1"]
        curves[key[0]][key[1]], whole[key] = point, partial(parse_window, model.parser, test)
        batches = [[test[index] for index in batch] for batch in by_length(test, model.parser.cost)]
        encoded = [model.parser.encode(batch) for batch in batches]
        search[key] = lambda p=model.parser, e=encoded: [
            p.score(*own).distribution().mode for own in e
        ]
    for name, runs in (("speed", whole), ("search speed", search)):
        for (kind, value), seconds in side_by_side(runs).items():
            curves[kind][value][name] = sum(map(len, test)) / seconds / 1e3
    return curves["uniform"], curves["typed"]


def soft_table(language: str, points: dict[tuple[str, str], Point]) -> str:
    rows = []
    for key, *paper in zip(MODELS, PAPER_RECALL[language], PAPER_ITEMS[language], strict=True):
        own = points[key]
        figures = [own["train"], own["recall"], paper[0]]
        figures += [own["items_per_word"], paper[1]]
        rows.append(
            [*key, *(f"{one:.1f}" for one in figures), f"{own['speed']:.0f}", f"{own['size']:,}"]
        )
    header = ["automata", "length", "train recall", "test recall", "paper's test recall"]
    header += ["items/word", "paper's items/word"]
    return table([*header, "1000 words/s", "parameters"], rows)


def curve_table(key: str, curve: Curve) -> str:
    figures = "precision", "recall", "f1", "oracle", "items_per_word"
    rows = [
        [
            "none" if value is None else value,
            *(f"{point[name]:.1f}" for name in figures),
            *(f"{point[name]:.0f}" for name in ("speed", "search speed")),
        ]
        for value, point in curve.items()
    ]
    header = [key, "precision", "recall", "F", "oracle F", "items/word"]
    return table([*header, "1000 words/s", "search alone"], rows)


def _label_bounds(panel: Axes, curve: Curve, x: str, y: str, offset: tuple[int, int]) -> None:
    for k in (1, 2, 3, 5, 20):
        place = {"xytext": offset, "textcoords": "offset points"}
        panel.annotate(str(k), (curve[k][x], curve[k][y]), fontsize=8, **place)


def plot_bounds(results: dict[str, Results], path: Path) -> None:
    """The paper's Figure 3, and the chart's speed."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    axes = [("recall", "precision"), ("search speed", "f1")]
    for panel, (x, y) in zip(panels, axes, strict=True):
        for language, own in results.items():
            curve = own.uniform
            points = [(curve[k][x], curve[k][y]) for k in BOUNDS]
            (line,) = panel.plot(*zip(*points, strict=True), "o-", markersize=3, label=language)
            panel.plot(curve[None][x], curve[None][y], "*", markersize=12, color=line.get_color())
            _label_bounds(panel, curve, x, y, (3, 4))
        panel.grid(alpha=0.3)
    panels[0].set(xlabel="recall, %", ylabel="precision, %")
    panels[1].set(xlabel="the chart's search speed, 1000 words/s", ylabel="F, %")
    panels[0].legend()
    figure.suptitle("Model C under a bound k on arc length; a star has no bound")
    figure.savefig(path, dpi=100)


def plot_work(results: dict[str, Results], path: Path) -> None:
    """The paper's Figure 4."""
    figure, panels = plt.subplots(1, len(results), figsize=(11, 4.2), layout="constrained")
    for panel, (language, own) in zip(panels, results.items(), strict=True):
        series = [
            ("uniform bound k", "o-", 3, [own.uniform[k] for k in BOUNDS]),
            ("typed bounds", "s-", 3, own.typed.values()),
            ("no bound", "k*", 10, [own.uniform[None]]),
            ("no bound, length=dhc", "kx", 8, [own.soft["C", "dhc"]]),
        ]
        for label, style, size, points in series:
            items, f1 = ([point[name] for point in points] for name in ("items_per_word", "f1"))
            panel.plot(items, f1, style, markersize=size, label=label)
        _label_bounds(panel, own.uniform, "items_per_word", "f1", (4, -10))
        panel.margins(x=0.1)
        panel.set(title=language, xlabel="items built per word", xlim=(0, None))
        panel.grid(alpha=0.3)
    panels[0].set(ylabel="F, %")
    panels[0].legend(loc="lower right")
    figure.suptitle("Model C: accuracy against the agenda parser's work")
    figure.savefig(path, dpi=100)


def main() -> None:
    arguments = read_arguments(__doc__, FOLDERS.values())
    sections, results = [f"Measured on {machine()}."], {}
    for language, folder in FOLDERS.items():
        treebank = Treebank(arguments.treebanks / folder)
        gc.freeze()  # or the collector walks the treebank during the timed runs
        own = results[language] = Results(soft_constraints(treebank), *hard_constraints(treebank))
        sizes = (f"{sum(map(len, part)):,}" for part in (treebank.train, treebank.test))
        sections += [
            f"### {language}",
            "`{}`: {} words for training, {} for the test.".format(folder, *sizes),
            soft_table(language, own.soft),
            curve_table("k", own.uniform),
            curve_table("tightening", own.typed),
        ]
    plot_bounds(results, arguments.docs / "eisner-smith.png")
    plot_work(results, arguments.docs / "eisner-smith-work.png")
    write_results(arguments.docs / "eisner-smith.md", sections)


if __name__ == "__main__":
    main()
