"""Yli-Jyrä's (2012) experiments, and others on treebanks, written to `docs/papers/yli-jyra.md`."""

import gc
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, islice, pairwise
from pathlib import Path

import numpy as np
import pynini

import tensorvine as tv
from benchmarks.models import SMALL_NEURAL, Treebank, load, read_arguments
from benchmarks.timing import machine, side_by_side, table, write_results
from tensorvine.contraction import Cascade, count, decode, encode, validate
from tensorvine.contraction.openfst import Fst, any_string, arc_count, one_of
from tensorvine.contraction.reductions import HASH, Rule, erasing
from tensorvine.inference.pipeline import parse_window
from tensorvine.metrics.shares import percent
from tensorvine.treebank import Sentence
from tensorvine.treebank.heads import ENGLISH, HeadRules

FOLDERS = ("da_ddt", "de_gsd")
# States and arcs in the paper's tables: 2, by c and t; 3, by n and level; 4, by n, at any level.
PAPER_GRAMMAR = {
    1: [(3, 3), (7, 9), (15, 21), (31, 45), (63, 93), (127, 189)],
    2: [(5, 6), (21, 30), (85, 126), (341, 510), (1365, 2046), (5461, 8190)],
    3: [(7, 9), (43, 63), (259, 387), (1555, 2331), (9331, 13995), (55987, 83979)],
}
PAPER_REDUCE = {
    20: {1: (38, 834), 5: (90, 1974), 9: (110, 2410)},
    30: {1: (58, 1854), 5: (150, 4794)},
    40: {1: (78, 3274), 5: (210, 8814)},
    60: {1: (118, 7314)},
    80: {1: (158, 12954)},
}
PAPER_FREE = {10: (10, 119), 20: (20, 439), 40: (40, 1679), 60: (60, 3719), 80: (80, 6559)}
DECODERS = {
    "chart": {},
    "one plane": {"decoder": "contraction"},
    "two planes": {"decoder": "contraction", "planes": 2},
}
LINEAR_LENGTHS = (50, 500, 5000)
MOST_COUNTED = 40
Size = tuple[int, int]
Reduction = Callable[[list[Rule]], Fst]


def size(fst: Fst) -> Size:
    return fst.num_states(), arc_count(fst)


def beside(ours: Size, papers: Size) -> str:
    shown = "{:,} / {:,}".format(*ours)
    return shown if ours == papers else "{} ({:,} / {:,})".format(shown, *papers)


def minimal(fst: Fst) -> Fst:
    return pynini.determinize(fst.rmepsilon()).minimize().arcsort("olabel")


def grammar_table() -> str:
    """The strings that t levels reduce to nothing."""
    columns = []
    for kinds, papers in PAPER_GRAMMAR.items():
        pairs = [([HASH + 1 + kind], [HASH + 1 + kinds + kind]) for kind in range(kinds)]
        reduce, reducible, column = erasing(pairs, free=False), any_string([]), []
        for paper in papers:
            reducible = minimal(pynini.compose(reduce, reducible).project("input"))
            column.append(beside(size(reducible), paper))
        columns.append(column)
    rows = [[t, *row] for t, row in enumerate(zip(*columns, strict=True), start=1)]
    return table(["t", *(f"c = {kinds}" for kinds in PAPER_GRAMMAR)], rows)


def contracting_some(rules: list[Rule]) -> Fst:
    """As FreeReduce, but it must contract at least one arc."""
    ((left, right),), free = rules, erasing(rules, free=True)
    one = pynini.cross(one_of(left) + one_of([HASH]) + one_of(right), "")
    return (any_string([HASH, *left, *right]) + one + free).rmepsilon().arcsort("ilabel")


def projections(n: int, reduction: Reduction) -> Iterator[Fst]:
    """Each level of the paper's model 13b, in which a word may have any of its own brackets."""
    openings, closings = range(HASH + 1, HASH + 1 + n), range(HASH + 1 + n, HASH + 1 + 2 * n)
    words = [any_string(own) for own in zip(openings, closings, strict=True)]
    level, reduce = words[0], reduction([(openings, closings)])
    for word in words[1:]:
        level = level + one_of([HASH]) + word
    level = minimal(level)
    while True:
        level = minimal(pynini.compose(level, reduce).project("output"))
        yield level


def timed_levels(n: int, levels: int, reduction: Reduction) -> list[tuple[Size, float]]:
    """With the seconds so far."""
    start, found = time.perf_counter(), []
    for level in islice(projections(n, reduction), levels):
        found.append((size(level), time.perf_counter() - start))
    return found


def reduce_table() -> str:
    rows = []
    for n, papers in PAPER_REDUCE.items():
        some = timed_levels(n, max(papers), contracting_some)
        every = timed_levels(n, max(papers), partial(erasing, free=False))
        for level, paper in papers.items():
            (ours, seconds), (other, other_seconds) = some[level - 1], every[level - 1]
            others = "{:,} / {:,}".format(*other), f"{other_seconds:.2f}"
            rows.append([n, level, beside(ours, paper), f"{seconds:.2f}", *others])
    return table(["n", "level", "contracting some", "seconds", "contracting all", "seconds"], rows)


def free_table() -> str:
    rows = []
    for n, paper in PAPER_FREE.items():
        levels = timed_levels(n, max(5, n - 1), partial(erasing, free=True))
        sizes = (beside(levels[at][0], paper) for at in (0, 4))
        seconds = (f"{levels[at][1]:.2f}" for at in (4, -1))
        rows.append([n, *sizes, *seconds, f"{count(n):,}" if n <= MOST_COUNTED else ""])
    return table(["n", "level 1", "level 5", "seconds for 5", "for n - 1", "`count(n)`"], rows)


def linear_table() -> str:
    draw, rows = np.random.default_rng(0), []
    for parses in (1, 5):
        cascade = Cascade(single_root=False, levels=4, most_arcs=10**9)
        scores = {n: (draw.normal(size=(n, 9)), draw.normal(size=n)) for n in LINEAR_LENGTHS}
        runs = {n: partial(cascade.topk, parses, *own) for n, own in scores.items()}
        seconds = list(side_by_side(runs, rounds=3).values())
        ratios = (f"{long / short:.1f}x" for short, long in pairwise(seconds))
        rows.append([parses, *(f"{own:.2f}" for own in seconds), ", ".join(ratios)])
    lengths = (f"seconds for {n:,} words" for n in LINEAR_LENGTHS)
    return table(["parses", *lengths, "growth"], rows)


def trees_of(folder: Path) -> Iterator[tuple[list[int], list[str] | None]]:
    """A folder with phrase trees alone gets its heads from the rules."""
    files, rules = sorted(folder.glob("*.conllu")), HeadRules.read(ENGLISH)
    for path in files:
        for tree in tv.read_conllu(path):
            yield tree.known_heads(), [word.deprel for word in tree.words]
    for path in [] if files else sorted(folder.glob("*.ptb")):
        for tree in tv.read_brackets(path):
            yield rules.dependencies(tree).known_heads(), None


def shapes_table(treebanks: Path) -> str:
    rows = []
    for folder in sorted(filter(Path.is_dir, treebanks.iterdir())):
        planes, levels = Counter(), []
        for tree in trees_of(folder):
            string = encode(*tree)
            assert decode(string) == tree, string
            shape = validate(string)
            planes[min(shape.planes, 3)] += 1
            levels.append(shape.levels)
        enough = np.percentile(levels, [50, 90, 99, 100], method="inverted_cdf")
        counts = len(levels), planes[1], planes[2], planes[3]
        rows.append([f"`{folder.name}`", *(f"{own:,}" for own in counts), *map(int, enough)])
    levels = ["levels for half", "for 90%", "for 99%", "for all"]
    return table(["", "trees", "one plane", "two", "more", *levels], rows)


def crossing_words(heads: list[int]) -> set[int]:
    """Those whose arc crosses another, or passes over a root."""
    spans = [sorted(arc) for arc in enumerate(heads, start=1)]
    found = set()
    for (word, one), (other, two) in combinations(enumerate(spans), 2):
        if one[0] < two[0] < one[1] < two[1] or two[0] < one[0] < two[1] < one[1]:
            found |= {word, other}
    return {word for word in found if heads[word]}


def accuracy(gold: list[Sentence], parsed: list[Sentence]) -> list[str]:
    counts = Counter()
    for wanted, found in zip(gold, parsed, strict=True):
        right = {at for at, head in enumerate(found.heads) if head == wanted.words[at].head}
        crossing = crossing_words(wanted.known_heads())
        counts.update(words=len(wanted), right=len(right), crossing=len(crossing))
        counts.update(recalled=len(crossing & right))
        counts.update(written=len(crossing_words(found.known_heads())))
    uas, recall = (
        percent(counts[part], counts[whole])
        for part, whole in (("right", "words"), ("recalled", "crossing"))
    )
    return [f"{uas:.2f}", f"{recall:.1f} of {counts['crossing']}", counts["written"]]


def models_table(treebanks: Path, runs: Path) -> str:
    rows = []
    for name in FOLDERS:
        treebank = Treebank(treebanks / name)
        folder, test = treebank.trained("neural", runs, **SMALL_NEURAL), treebank.test
        gc.freeze()  # or the collector walks the treebank during the timed runs
        seconds = {}
        for decoder, keys in DECODERS.items():
            model, times = load(folder, **keys), []
            parse_window(model.parser, [min(test, key=len)])  # loads the compiled code
            while len(times) < 5 and sum(times) < 20:
                start, parsed = time.perf_counter(), parse_window(model.parser, test)
                times.append(time.perf_counter() - start)
            own = seconds[decoder] = statistics.median(times)
            speeds = f"{sum(map(len, test)) / own:,.0f}", f"{own / seconds['chart']:.1f}x"
            fell_back = sum(model.counts.values()) // len(times)
            rows.append([f"`{name}`", decoder, *accuracy(test, parsed), *speeds, fell_back])
    crossing = ["recall of crossing arcs", "crossing arcs written"]
    return table(["", "decoder", "UAS", *crossing, "words a second", "time", "fell back"], rows)


def main() -> None:
    arguments = read_arguments(__doc__, FOLDERS)
    sections = [
        f"Measured on {machine()}.",
        "### The whole grammar as one automaton (the paper's table 2)",
        grammar_table(),
        "### Levels under Reduce (table 3)",
        reduce_table(),
        "### Levels under FreeReduce (table 4)",
        free_table(),
        "### Time against length, with 4 levels and arcs of up to 4 words",
        linear_table(),
        "### What real trees need",
        shapes_table(arguments.treebanks),
        "### Decoding a `neural` model, on the test sets",
        models_table(arguments.treebanks, arguments.runs),
    ]
    write_results(arguments.docs / "yli-jyra.md", sections)


if __name__ == "__main__":
    main()
