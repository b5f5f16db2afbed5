"""Søgaard and Kuhn's (2009) experiments on UD, written to `docs/papers/sogaard-kuhn.md`."""

import gc
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.models import SMALL_NEURAL, Treebank, load, read_arguments
from benchmarks.timing import CPU, machine, side_by_side, table, write_results
from tensorvine.constraints.decisions import QUESTIONS, tagged_heads
from tensorvine.inference import folders
from tensorvine.inference.configs import overridden
from tensorvine.inference.model import BUNDLED, read_model
from tensorvine.inference.pipeline import parse_window
from tensorvine.metrics.shares import MatchCounts, percent, precision_and_recall, shuffling_test
from tensorvine.parsers import parser_class
from tensorvine.parsers.dependency.config import EVERY_CONSTRAINT, TAGGER_KEYS
from tensorvine.parsers.dependency.constraints import saved_tagger
from tensorvine.parsers.dependency.learning import (
    answers_of,
    best_thresholds,
    head_scores,
    strata,
    with_thresholds,
)
from tensorvine.treebank import Sentence

FOLDERS = {"English": "en_ewt", "German": "de_gsd", "Chinese": "zh_gsd", "Danish": "da_ddt"}
# The rows of the paper's figure 2.
CONSTRAINTS = ("none", "root", "root+left", "right", "root+right", EVERY_CONSTRAINT)
KEYS = {"greedy": {}, "vine": {}, "neural": SMALL_NEURAL}


class Models:
    """A treebank, and the models that are trained on it."""

    def __init__(self, folder: Path, runs: Path) -> None:
        self._treebank, self._folder, self._runs = Treebank(folder), folder, runs
        self.dev, self.test = self._treebank.dev, self._treebank.test

    def trained(self, kind: str) -> Path:
        if kind == "neural" and self._folder.name == BUNDLED.name:
            return BUNDLED
        return self._treebank.trained(kind, self._runs, **KEYS[kind])

    def with_tagger(self, kind: str) -> Path:
        """Every kind gets the greedy model's tagger, and thresholds that are tuned for itself."""
        if kind == "greedy":
            return self.trained(kind)
        out = self._runs / f"{kind}-{self._folder.name}-constrained"
        if (out / folders.MANIFEST).exists():
            return out
        greedy, theirs = read_model(self.trained("greedy"), {})
        sizes = {key: getattr(greedy, key) for key in (*TAGGER_KEYS, "seed")}
        config, state = read_model(self.trained(kind), {})
        config = overridden(config, {"constraints": EVERY_CONSTRAINT, **sizes})
        state.weights.update({n: w for n, w in theirs.weights.items() if n.startswith("tagger.")})
        _, thresholds = best_thresholds(config, state, CPU, parser_class(kind), self.dev)
        folders.save(out, config, with_thresholds(state, thresholds))
        return out


class Result(NamedTuple):
    strata: list[MatchCounts]  # each sentence's right heads, and its words
    counts: dict[str, int]

    @property
    def uas(self) -> float:
        return percent(
            sum(own.matched for own in self.strata), sum(own.gold for own in self.strata)
        )


def result(folder: Path, test: list[Sentence], **overrides: object) -> Result:
    model, found = load(folder, **overrides), []
    hidden = [gold.with_tree([None] * len(gold), "_" * len(gold)) for gold in test]
    for gold, parsed in zip(test, model.parse(hidden), strict=True):
        right = sum(ours == wanted for ours, wanted in zip(parsed.heads, gold.heads, strict=True))
        found.append(MatchCounts(right, len(gold), len(gold)))
    return Result(found, model.counts)


def tagger_table(treebanks: Mapping[str, Models]) -> str:
    rows = []
    for language, treebank in treebanks.items():
        config, state = read_model(treebank.trained("greedy"), {})
        scores = head_scores(config, saved_tagger(config, state.weights, CPU), treebank.test)
        thresholds = config.thresholds(state.weights)
        heads = thresholds.decide(scores).heads
        decided = heads[..., None] == tagged_heads(heads.shape[1], CPU)
        decided[:, 0, 1] = False  # that 0 is a root's
        for name, counts in strata(decided, answers_of(treebank.test)).items():
            shares = precision_and_recall(counts)
            rows.append(
                [
                    language if name == QUESTIONS[0] else "",
                    name.upper(),
                    f"{getattr(thresholds, name):.2f}",
                    *(f"{count:,}" for count in (counts.gold, counts.predicted)),
                    *(f"{shares[key]:.2f}" for key in ("precision", "f1")),
                ]
            )
    return table(["", "tag", "threshold", "gold", "predicted", "precision", "F"], rows)


def greedy_tables(treebanks: Mapping[str, Models]) -> tuple[str, str]:
    """Of UAS, and of cycles."""
    scores, cycles = {name: [name] for name in CONSTRAINTS}, []
    for language, treebank in treebanks.items():
        folder, test = treebank.trained("greedy"), treebank.test
        for name in CONSTRAINTS:
            raw, repaired = (
                result(folder, test, constraints=name, repair=r) for r in (False, True)
            )
            scores[name].append(f"{raw.uas:.2f} / {repaired.uas:.2f}")
            if name in ("none", EVERY_CONSTRAINT):
                share = percent(raw.counts["cyclic_sentences"], len(test))
                cycles.append([language, name, raw.counts["cycles"], f"{share:.1f}%"])
    return (
        table(["constraints", *treebanks], scores.values()),
        table(["", "constraints", "cycles", "sentences with one"], cycles),
    )


def parsers_table(treebanks: Mapping[str, Models]) -> str:
    rows = []
    for kind in KEYS:
        for language, treebank in treebanks.items():
            folder, test = treebank.with_tagger(kind), treebank.test
            free, held = result(folder, test, constraints="none"), result(folder, test)
            rows.append(
                [
                    f"`{kind}`",
                    language,
                    f"{free.uas:.2f}",
                    f"{held.uas:.2f}",
                    f"{held.uas - free.uas:+.2f}",
                    f"{shuffling_test(free.strata, held.strata):.4f}",
                    f"{percent(held.counts['relaxed'], len(test)):.1f}%",
                ]
            )
    columns = ["UAS", "with constraints", "gain", "p", "sentences relaxed"]
    return table(["model", "language", *columns], rows)


def speed_table(treebank: Models) -> str:
    names, test = ("none", EVERY_CONSTRAINT), treebank.test
    models = {
        (kind, name): load(treebank.with_tagger(kind), constraints=name)
        for kind in KEYS
        for name in names
    }
    seconds = side_by_side(
        {key: lambda m=model: parse_window(m.parser, test) for key, model in models.items()},
        rounds=5,
    )
    words, peer = sum(map(len, test)), seconds["neural", "none"]
    rows = [
        [f"`{kind}`", name, f"{words / own / 1e3:.0f}", f"{peer / own:.1f}x"]
        for (kind, name), own in seconds.items()
    ]
    return table(["model", "constraints", "1000 words/s", "speed against `neural`"], rows)


def main() -> None:
    arguments = read_arguments(__doc__, FOLDERS.values())
    treebanks = {
        language: Models(arguments.treebanks / folder, arguments.runs)
        for language, folder in FOLDERS.items()
    }
    gc.freeze()  # or the collector walks the treebanks during the timed runs
    scores, cycles = greedy_tables(treebanks)
    sections = [
        "### The tagger's decisions (the paper's figure 1)",
        tagger_table(treebanks),
        "### UAS of the greedy parser, without / with repair (figure 2)",
        scores,
        "### Cycles before repair",
        cycles,
        "### Do the constraints help a stronger parser?",
        parsers_table(treebanks),
        "### Speed on English",
        f"Measured on {machine()}.",
        speed_table(treebanks["English"]),
    ]
    write_results(arguments.docs / "sogaard-kuhn.md", sections)


if __name__ == "__main__":
    main()
