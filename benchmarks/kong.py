"""Kong, Rush and Smith's (2015) experiments, written to `docs/papers/kong.md`."""

import gc
import json
import statistics
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import tensorvine as tv
from benchmarks.models import load, read_arguments, trained
from benchmarks.timing import machine, side_by_side, table, write_results
from tensorvine.corpus.batches import windows
from tensorvine.inference.model import Model
from tensorvine.inference.pipeline import parse_window
from tensorvine.metrics import AttachmentScores, BracketScores
from tensorvine.training.runs import LOG
from tensorvine.treebank import Sentence

PRUNINGS = ("none", "tags", "sides", "tags+sides")
EXHAUSTIVE = {"search": "chart", "constraints": "none", "parents": False}
FITTED_LENGTHS = range(5, 81)
Trees = list[Sentence]


class Run(NamedTuple):
    """Models that each take the output of the one before."""

    given: Trees
    models: list[Model]
    rounds: int = 3

    def parse(self, sentences: Trees) -> Trees:
        for model in self.models:
            sentences = parse_window(model.parser, sentences)
        return sentences


class Result(NamedTuple):
    parsed: Trees
    words_per_second: float


def f1(gold: Trees, parsed: Iterable[Sentence]) -> str:
    scores = BracketScores()
    for pair in zip(gold, parsed, strict=True):
        scores.add(*pair)
    return f"{scores.percentages()['f1']:.2f}"


def words_of(trees: Trees) -> Trees:
    return [Sentence(list(map(tv.Word, tree.forms))) for tree in trees]


def in_turns(runs: Mapping[str, Run]) -> dict[str, Result]:
    """The runs take turns on each window. A window's time is its median over a run's rounds."""
    parsed, seconds = defaultdict(list), defaultdict(float)
    for run in runs.values():
        run.parse([min(run.given, key=len)])  # loads the compiled code
    for turn in zip(*(windows(run.given) for run in runs.values()), strict=True):
        for (name, run), window in zip(runs.items(), turn, strict=True):
            times = []
            for _ in range(run.rounds):
                start = time.perf_counter()
                found = run.parse(window)
                times.append(time.perf_counter() - start)
            parsed[name] += found
            seconds[name] += statistics.median(times)
    return {name: Result(own, sum(map(len, own)) / seconds[name]) for name, own in parsed.items()}


def pruning_table(converter: Path, pcfg: Path, dev: Trees, given: Trees) -> str:
    runs = {name: Run(given, [load(converter, pruning=name)], 5) for name in PRUNINGS}
    results = in_turns({"CYK": Run(words_of(dev), [load(pcfg, **EXHAUSTIVE)], 1), **runs})
    baseline = results.pop("CYK")
    speed = f"{baseline.words_per_second:,.0f}"
    rows = [["exhaustive CYK, from words", "", speed, "1.0x", "", f1(dev, baseline.parsed), ""]]
    for name, (parsed, speed) in results.items():
        model = load(converter, pruning=name)
        list(model.parse(given))
        edges, backed_off = model.parser.work["edges"], model.counts["backed_off"]
        rows.append(
            [
                f"`{name}`" + " (the default)" * (name == load(converter).config.pruning),
                f"{edges / sum(map(len, dev)):.0f}",
                f"{speed:,.0f}",
                f"{speed / baseline.words_per_second:.1f}x",
                f1(dev, map(model.parser.oracle, dev)),
                f1(dev, parsed),
                backed_off,
            ]
        )
    columns = ["edges a word", "words a second", "speed-up", "oracle F1", "F1", "backed off"]
    return table(["pruning", *columns], rows)


def exponents_table(converter: Path, pcfg: Path, given: Trees) -> str:
    """Each length has a batch of as many words, so that no fixed cost flattens the fit."""
    groups = defaultdict(list)
    for sentence in given:
        groups[len(sentence)].append(sentence)
    lengths = sorted(groups.keys() & FITTED_LENGTHS)
    searches = {
        "`phrases`": (load(converter), list, 1600, 5),
        "exhaustive CYK": (load(pcfg, **EXHAUSTIVE), words_of, 160, 1),
    }
    exponents, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)
    for model, as_input, words, rounds in searches.values():
        batches = {n: as_input((groups[n] * (words // n))[: words // n]) for n in lengths}
        runs = {n: partial(parse_window, model.parser, batch) for n, batch in batches.items()}
        times = side_by_side(runs, rounds=rounds, seconds=1e-6)
        each = [times[n] / len(batches[n]) for n in lengths]
        exponents.append(f"{np.polyfit(np.log(lengths), np.log(each), 1)[0]:.2f}")
    torch.set_num_threads(threads)
    return table(["", *searches], [[f"exponent, {lengths[0]} to {lengths[-1]} words", *exponents]])


def pairs_table(converter: Path) -> str:
    counts = json.loads((converter / LOG).read_text().splitlines()[0])
    names = "sentences lifted repaired left_out phrases phrases_moved phrases_lost"
    return table(
        [name.replace("_", " ") for name in names.split()],
        [[f"{counts[name]:,}" for name in names.split()]],
    )


def pipeline_table(folders: Mapping[str, Path], gold: Trees, parses: Trees) -> str:
    words, converter = words_of(parses), load(folders["phrases-gum"])
    of_rules = folders["phrases-craft"]
    runs = {
        "words | `pcfg`": Run(words, [load(folders["pcfg-gum"])]),
        "words | `spans`": Run(words, [load(folders["spans-gum"])]),
        "words | `neural`, then `phrases`": Run(words, [load(folders["neural-gum"]), converter]),
        "words | the bundled model, then `phrases`": Run(words, [load(None), converter]),
        "gold UD | `phrases`": Run(parses, [converter]),
        "gold UD | CRAFT's `phrases`": Run(parses, [load(of_rules)]),
        "gold UD | CRAFT's `phrases`, `rehead=false`": Run(parses, [load(of_rules, rehead=False)]),
    }
    with warnings.catch_warnings(action="ignore"):  # of the mismatch that two rows measure
        results = in_turns(runs)
    rows = []
    for name, (parsed, speed) in results.items():
        attached = "" if len(runs[name].models) == 1 else las(parses, parsed)
        rows.append([*name.split(" | "), attached, f1(gold, parsed), f"{speed:,.0f}"])
    return table(["from", "models", "LAS", "F1", "words a second"], rows)


def las(gold: Trees, parsed: Trees) -> str:
    scores = AttachmentScores()
    for pair in zip(gold, parsed, strict=True):
        scores.add(*pair)
    return f"{scores.percentages()['las']:.2f}"


def all_trained(treebanks: Path, runs: Path) -> dict[str, Path]:
    settings = {
        "phrases-craft": {},
        "pcfg-craft": {},
        "phrases-gum": {"heads": treebanks / "en_gum" / "train.conllu"},
        "pcfg-gum": {},
        "spans-gum": {},
        "neural-gum": {"epochs": 10, "joined": 0, "tokenizer_epochs": 0},
    }
    for name, keys in settings.items():
        kind, corpus = name.split("-")
        folder = treebanks / {"craft": "craft", "gum": "en_gum"}[corpus]
        suffix = "conllu" if kind == "neural" else "ptb"
        trained(kind, folder / f"train.{suffix}", folder / f"dev.{suffix}", runs / name, **keys)
    return {name: runs / name for name in settings}


def main() -> None:
    arguments = read_arguments(__doc__, ["craft", "en_gum"])
    folders, gum = all_trained(arguments.treebanks, arguments.runs), arguments.treebanks / "en_gum"
    converter, pcfg = folders["phrases-craft"], folders["pcfg-craft"]
    dev = list(tv.read_brackets(arguments.treebanks / "craft" / "dev.ptb"))
    given = list(map(load(converter).parser.head_rules.dependencies, dev))
    test, parses = (
        list(tv.read_brackets(gum / "test.ptb")),
        list(tv.read_conllu(gum / "test.conllu")),
    )
    gc.freeze()  # or the collector walks the treebanks during the timed runs
    sections = [
        f"Measured on {machine()}.",
        "### CRAFT dev, from gold dependencies and tags",
        f"{len(dev):,} sentences and {sum(map(len, dev)):,} words.",
        pruning_table(converter, pcfg, dev, given),
        exponents_table(converter, pcfg, given),
        "### GUM's training pairs",
        pairs_table(folders["phrases-gum"]),
        "### GUM test, against a parser's brackets",
        f"{len(test):,} sentences and {sum(map(len, test)):,} words.",
        pipeline_table(folders, test, parses),
    ]
    write_results(arguments.docs / "kong.md", sections)


if __name__ == "__main__":
    main()
