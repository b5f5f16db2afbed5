"""Sees that nothing is lost when a command's output takes the place of one of its inputs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from tensorvine.corpus.inputs import DocumentOptions, input_files
from tensorvine.corpus.reader import Reader
from tensorvine.errors import UserError
from tensorvine.treebank.dialects import COLUMNS, PLAIN
from tensorvine.treebank.files import (
    STANDARD_STREAM,
    StrPath,
    is_same_file,
    keep_backup,
    read_pieces,
)
from tensorvine.treebank.formats import Format, detect, peek
from tensorvine.treebank.layouts import Layout


def replaces_input(output: StrPath, inputs: Sequence[StrPath], *, skip_invalid: bool) -> bool:
    """Return whether the output is an input. That is refused if it would drop sentences."""
    if output == STANDARD_STREAM or not os.path.isfile(output):  # noqa: PTH113 (it never raises)
        return False
    replaced = [file for file in input_files(inputs) if is_same_file(file, output)]
    if any(file not in inputs for file in replaced):
        raise UserError("this is one of the input folder's files; write elsewhere", output)
    if replaced and skip_invalid:
        problem = "--skip-invalid would drop sentences from this input; write elsewhere"
        raise UserError(problem, output)
    return bool(replaced)


@contextmanager
def keeping_input(
    path: StrPath,
    given: Format | None,
    written: Format | Layout,
    documents: DocumentOptions,
    reader: Reader,
) -> Iterator[None]:
    """Back up a file that its parses are about to replace, unless both are plain CoNLL-U."""
    # Windows could not replace the file if it were still open.
    with closing(read_pieces(path, reader.encoding)) as pieces:
        opening, _ = peek(pieces, os.fspath(path))
    is_reparsed = (
        written == (given or detect(opening, prose=True)) == Format.CONLLU
        and not documents.layout_of(opening)
        and PLAIN.after("\n".join(opening.lines)).columns == COLUMNS
    )
    before = Path(path).stat()
    if is_reparsed or not before.st_size:
        yield
        return
    backup = keep_backup(path)
    try:
        yield
    except BaseException:
        # A command that fails leaves the file as it was, unless it had all but ended.
        with suppress(OSError):
            after = Path(path).stat()
            if os.path.samestat(before, after) and before.st_mtime_ns == after.st_mtime_ns:
                backup.unlink()
        raise
    reader.reporter.say(f"warning: the output replaced {path}, which is kept as {backup}")
