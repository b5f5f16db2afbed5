"""Turns the rows of CoNLL-U Plus, and of CoNLL-U that a spreadsheet saved, into plain CoNLL-U."""

import re
import warnings
from typing import NamedTuple

from tensorvine.errors import UserError

COLUMNS = ("ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC")
_OLD_NAMES = {"UPOSTAG": "UPOS", "XPOSTAG": "XPOS"}
# A spreadsheet writes a blank line as a row of empty cells, which it may quote.
EMPTY_ROW = re.compile(r'(?:[^\S\n]|"")*+')
HEADER = re.compile(r'^\ufeff*"?#[ \t]*global\.columns[ \t]*=([^"\n]*)', re.MULTILINE)
_PADDED_ROW = re.compile(r"\n\t\t{8,}\n")
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
# A spreadsheet quotes either the cells that hold these characters, or all its text.
_NEEDS_QUOTES = re.compile(r'"(?:_|.*[",; ].*)"')


class Dialect(NamedTuple):
    """What the earlier lines of a file have shown about how to read its rows."""

    columns: tuple[str, ...] = COLUMNS
    padded: bool = False  # whether a blank line was filled up with tabs, as in a spreadsheet

    def after(self, lines: str) -> "Dialect":
        """Return the dialect that holds after these whole lines."""
        dialect = self
        if "global.columns" in lines and (headers := HEADER.findall(lines)):
            names = (_OLD_NAMES.get(name.upper(), name) for name in headers[-1].split())
            columns = tuple(name.upper() if name.upper() in COLUMNS else name for name in names)
            dialect = dialect._replace(columns=columns)
        if not self.padded and _PADDED_ROW.search(f"\n{lines}\n"):
            dialect = dialect._replace(padded=True)
        return dialect

    def plain_lines(self, lines: list[str], source: str, first: int) -> list[str]:
        """Return one line of plain CoNLL-U for each line of a sentence that starts at `first`."""
        if '"' in "".join(lines):
            lines = self._unquoted(lines, source)
        return lines if self.columns == COLUMNS else self._rearranged(lines, source, first)

    def _unquoted(self, lines: list[str], source: str) -> list[str]:
        """Undo a spreadsheet's quoting, unless the quotes may be the sentence's own words."""
        quoted = []
        for line in lines:
            for cell in line.split("\t") if '"' in line else ():
                if '"' in cell:
                    if not _QUOTED.fullmatch(cell):
                        return lines
                    quoted.append(cell)
        # No clean file has quotes around an ID, a comment, or every _.
        starts = ('"',) if self.columns[:1] == ("ID",) else ('"# ',)
        all_quoted = '"_"' in quoted and not any("_" in line.split("\t") for line in lines)
        is_sure = all_quoted or any(line.startswith(starts) for line in lines)
        padded = self.padded or any(line[0] == "#" and line.endswith("\t" * 9) for line in lines)
        if is_sure or (padded and any(map(_NEEDS_QUOTES.fullmatch, quoted))):
            return ["\t".join(map(_unquoted_cell, line.split("\t"))) for line in lines]
        if '""""' in quoted:
            warnings.warn(
                f'{source}: the word """" is read as it stands; if a spreadsheet wrote it for ", '
                "save the file with no quoting",
                stacklevel=1,
            )
        return lines

    def _rearranged(self, lines: list[str], source: str, first: int) -> list[str]:
        """Put the columns in their usual order, and move those that CoNLL-U lacks into MISC."""
        names = self.columns
        if "FORM" not in names or len(set(names)) < len(names):
            problem = "expected global.columns to name FORM, and no column twice"
            raise UserError(f"{problem}, found {' '.join(names)!r:.200}", source, first)
        plain, words = [], 0
        for number, line in enumerate(lines, start=first):
            cells = line.rstrip(" \t").split("\t")
            if self._is_comment(cells):
                header = f"# global.columns = {' '.join(COLUMNS)}"
                plain.append(header if HEADER.match(line) else line)
                continue
            if len(cells) == 1 and len(line.split()) == len(names):
                cells = line.split()
            if len(cells) != len(names):
                problem = f"expected the {len(names)} columns that global.columns names"
                raise UserError(f"{problem}, separated by tabs, found {len(cells)}", source, number)
            words += 1
            row = {"ID": str(words)} | dict(zip(names, cells, strict=True))
            misc = [row["MISC"]] if row.get("MISC", "_") != "_" else []
            # CoNLL-U writes a bar inside a value as \p.
            misc += [
                name + "=" + row[name].replace("|", r"\p")
                for name in names
                if name not in COLUMNS and row[name] != "_"
            ]
            row["MISC"] = "|".join(misc) or "_"
            plain.append("\t".join([row.get(name, "_") for name in COLUMNS]))
        return plain

    def _is_comment(self, cells: list[str]) -> bool:
        """Tell a comment from a row whose first column is a word such as #1."""
        if not cells[0].startswith("#"):
            return False
        is_whole_row = len(cells) == len(self.columns) and not cells[0].startswith("# ")
        return self.columns[0] == "ID" or not is_whole_row or bool(HEADER.match(cells[0]))


PLAIN = Dialect()


def _unquoted_cell(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if cell.startswith('"') else cell
