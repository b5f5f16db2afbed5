"""Draws the sentences of a file."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tensorvine.corpus.inputs import input_files
from tensorvine.corpus.reader import Reader, side_by_side
from tensorvine.errors import UserError
from tensorvine.pictures.differences import check_comparable
from tensorvine.pictures.figures import Figure, figure
from tensorvine.pictures.pages import write_html, write_svg
from tensorvine.treebank.files import source_name, writing
from tensorvine.treebank.formats import READINGS, Format

_RANGE = re.compile(r"([0-9]{1,12})(-([0-9]{1,12})?)?")
# A file with more sentences than this is slow to open, which is worth a word to the user.
_MANY = 2000


def show(path: str, gold: str | None, output: str, chosen: str, reader: Reader) -> None:
    """`chosen` is N, N-M or N-. Sentences count from 1, and invalid ones have their numbers too."""
    page = partial(write_html, title=Path(source_name(path)).name)
    write = {".html": page, ".htm": page, ".svg": write_svg}.get(Path(output).suffix.lower())
    if write is None:
        raise UserError("expected --output to end in .html or .svg", output)
    first, last = _numbers(chosen)
    paths = [path] if gold is None else [path, gold]
    input_files(paths)
    with writing(output) as stream, reader.reporter.expecting_some(paths):
        write(_figures(paths, first, last, reader), stream)  # type: ignore[operator]
    if reader.reporter.kept > _MANY:
        reader.reporter.say(
            f"{reader.reporter.kept:,} sentences may be slow to open; --sentences 1-100 draws fewer"
        )


def _numbers(chosen: str) -> tuple[int, int | None]:
    if found := _RANGE.fullmatch(chosen):
        first = int(found[1])
        last = int(found[3]) if found[3] else None if found[2] else first
        if first >= 1 and (last is None or first <= last):
            return first, last
    raise UserError(f"expected --sentences such as 7, 1-100 or 50-, found {chosen!r}")


def _figures(paths: list[str], first: int, last: int | None, reader: Reader) -> Iterator[Figure]:
    trees, blocks = reader.blocks(paths[0], [Format.CONLLU, Format.BRACKETS], "drawing")
    files = [blocks, *(reader.blocks(gold, [trees])[1] for gold in paths[1:])]
    number = 0
    for number, row in enumerate(side_by_side(paths, files), start=1):
        if number >= first:
            sentences, drawn = [], None
            with reader.reporter.skipping():
                sentences = [READINGS[trees].parse(block) for block in row]
            # Other words are no fault of one sentence: the files are out of step.
            if len(sentences) > 1:
                check_comparable(*sentences)
            with reader.reporter.skipping():
                drawn = figure(number, *sentences) if sentences else None
            if drawn:
                reader.reporter.kept += 1
                yield drawn
        if number == last:
            return
    if number < first:
        problem = f"--sentences starts at {first}, but the last is {number}"
        raise UserError(problem if number else "no sentences to draw", source_name(paths[0]))
