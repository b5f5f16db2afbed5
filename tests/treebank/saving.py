"""The ways in which people save a text file. Each maps clean text to bytes."""

import bz2
import csv
import gzip
import io
import lzma
import re

SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big end": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "UTF-16, no mark": lambda text: text.encode("utf-16-le"),
    "UTF-16, big end, no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32, no mark": lambda text: text.encode("utf-32-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
    "DOS end of file": lambda text: f"{text}\x1a".encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n\n", "\n\n \t\n\n") + "\n\t").encode(),
    "trailing tabs": lambda text: text.replace("\n", "\t\t\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "tabs to spaces": lambda text: text.replace("\t", " ").encode(),
    "aligned with spaces": lambda text: text.expandtabs().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip in parts": lambda text: b"".join(
        gzip.compress(line.encode()) for line in re.split(r"(?<=\n)", text)
    ),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


def as_sheet(conllu, quoting=csv.QUOTE_MINIMAL, delimiter="\t", width=10):
    """Save CoNLL-U as a spreadsheet does, with every row as wide as the widest."""
    saved = io.StringIO()
    rows = (line.split("\t") for line in conllu.splitlines())
    writer = csv.writer(saved, delimiter=delimiter, quoting=quoting)
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return saved.getvalue()


def as_plus(conllu, names):
    """Rewrite CoNLL-U with these columns. A column that CoNLL-U lacks holds _."""
    usual = ["ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC"]
    lines = [f"# global.columns = {names}"]
    for line in conllu.splitlines():
        row = dict(zip(usual, line.split("\t"), strict=False))
        lines.append("\t".join(row.get(n, "_") for n in names.split()) if "MISC" in row else line)
    return "\n".join(lines) + "\n"
