"""The masks inside three pruned parsers, written to `docs/papers/roark.md`."""

import gc
from collections.abc import Mapping

import tensorvine as tv
from benchmarks.models import load, read_arguments, trained
from benchmarks.roark import Result, parse_in_turns
from benchmarks.timing import machine, table, write_results
from tensorvine.cli.options import parse_overrides

SEARCHES = (
    "search=chart",
    "search=beam",
    "search=coarse-to-fine",
    "search=agenda",
    "search=beam beam_margin=6",
    "search=agenda agenda_margin=6 overparse=4",
)


def searches_table(results: Mapping[tuple[str, str], Result], masks: str) -> str:
    baseline, rows = results[SEARCHES[0], "none"], []
    for search in SEARCHES:
        free, masked = results[search, "none"], results[search, masks]
        row = [f"`{search}`"]
        for own, before in ((free, baseline), (masked, free)):
            f1, speed_up = own.scores["f1"], before.seconds / own.seconds
            row += [f"{f1:.2f}", f"{f1 - before.scores['f1']:+.2f}"]
            row += [f"{own.seconds:.2f}", f"{speed_up:.1f}x"]
        rows.append([*row, f"{baseline.seconds / masked.seconds:.0f}x"])
    free_columns = ["F1", "against `chart`", "seconds", "speed-up"]
    masked_columns = ["F1 with masks", "gain", "seconds", "further speed-up"]
    return table(["keys", *free_columns, *masked_columns, "in all"], rows)


def main() -> None:
    arguments = read_arguments(__doc__, ["train.ptb", "dev.ptb"])
    train, dev = (arguments.treebanks / f"{name}.ptb" for name in ("train", "dev"))
    folder = trained("pcfg", train, dev, arguments.runs / f"pcfg-{arguments.treebanks.name}")
    trees, masks = list(tv.read_brackets(dev)), load(folder).config.constraints
    models = {
        (search, constraints): load(
            folder, constraints=constraints, **parse_overrides(search.split())
        )
        for search in SEARCHES
        for constraints in ("none", masks)
    }
    gc.freeze()  # or the collector walks the treebank during the timed runs
    sections = [
        f"Measured on {machine()}.",
        searches_table(parse_in_turns(models, trees, 3), masks),
    ]
    write_results(arguments.docs / "roark.md", sections, "searches")


if __name__ == "__main__":
    main()
