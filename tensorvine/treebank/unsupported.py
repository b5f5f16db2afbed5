"""Recognises formats that are not read, so that they are named, and not taken for prose."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class _Table(NamedTuple):
    row: str  # a pattern for most of its rows
    proof: str = ""  # a pattern that some row must hold too, if other text may have such rows


_HEAD = r"(?:\d+|_)"
_TABLES = {
    "CoNLL-2009": _Table(
        rf"\d+(?:\s+\S+){{5}}\s+\D\S*\s+\S+(?:\s+{_HEAD}){{2}}(?:\s+\S+){{2}}", r"\s_\s"
    ),
    "CoNLL-2008": _Table(r"\d+(?:\s+\S+){7}\s+\d+\s+[A-Z][A-Z-]+\s+\S", r"\s0\s+ROOT\s"),
    "CoNLL-2012 (OntoNotes)": _Table(r"\S+\s+\d+\s+\d+\s+\S+\s+\S+\s+[^\s*]*\*\)*\s"),
    "CoNLL-2003 or another table of BIO tags": _Table(
        r"(?:\S+\s+){1,4}(?:O|[BIES]-[A-Za-z_-]+)\s*$", r"\s[BI]-[A-Za-z]{2}|^-DOCSTART-"
    ),
    "Malt-TAB": _Table(r"[^\t]+\t\S+\t\d+\t\S+\s*$", r"\t0\t(?:ROOT|root)\s*$"),
    "a spreadsheet with commas or semicolons for tabs": _Table(
        r'"?\d[\d.-]*"?([,;])(?:(?:"(?:[^"]|"")*+"|(?:(?!\1)[^"])*+)\1){8}', r'[,;]"?_"?[,;]'
    ),
}
_HTML_TAGS = "html|head|body|title|p|div|span|a|b|i|em|strong|h[1-6]|ul|ol|li|table|tr|td|script"
_MARKUP = {
    "HTML": r"(?i)\A(?:<\?xml[^>]*>\s*)?<(?:!doctype\s+html|html\b|(?:head|body|p|div|h[1-6])>)",
    "XML": r"\A<(?:\?xml|!DOCTYPE)\s",
    "RTF": r"\A\{\\rtf",
    "LaTeX": r"(?m)^\\(?:documentclass\b|begin\{document\})",
    "JSON": r'\A(?:\[\s*)?\{\s*"[^"\n]*"\s*:',
}
_TAG = re.compile(r"</([A-Za-z][\w:.-]*)>|<([A-Za-z][\w:.-]*)(?:\s+[\w:-]+=[^<>]*|\s*/)>")
_MOST_LINES, _LONGEST_ROW, _LONGEST_OPENING = 200, 1000, 1 << 16


def table_problem(lines: Sequence[str]) -> str | None:
    """If these lines are a table of words in a format that is not read, say which it is."""
    rows = [
        line[:_LONGEST_ROW]
        for line in lines[:_MOST_LINES]
        if line.strip(' \t,;"') and not line.startswith(("#", '"#'))
    ]
    for name, (row, proof) in _TABLES.items():
        alike = [each for each in rows if re.match(row, each)]
        if 2 * len(alike) > len(rows) and any(re.search(proof, each) for each in alike):
            return f"this looks like {name}, which must be converted to plain CoNLL-U first"
    return None


def markup_name(lines: Sequence[str]) -> str | None:
    """Name the markup of a file that opens with these lines. Prose may mention a tag or two."""
    text = "\n".join(lines).lstrip()[:_LONGEST_OPENING]
    for name, pattern in _MARKUP.items():
        if re.search(pattern, text):
            return name
    tags = [closing or opening for closing, opening in _TAG.findall(text)]
    if len(tags) < (1 if text.startswith("<") else 3):
        return None
    is_html = any(re.fullmatch(f"{_HTML_TAGS}|br|img", tag.lower()) for tag in tags)
    return "HTML" if is_html else "XML"
