"""A user's own rules for the tokenizer: how a string is cut, and that it ends no sentence.

A rule is a line such as `approx.`, `gimme -> gim me` or `etc. [may end]`.
"""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank.files import StrPath, read_text, source_name

GivenExceptions = StrPath | Mapping[str, str | Sequence[str]] | Iterable[str]

_MAY_END = "[may end]"
_LONGEST_STRING = 200
# A hashtag is no comment, so a comment's sign must have a space after it.
_COMMENT = re.compile(r"#(\s|$)")
_ARROW = re.compile(r"\s+->(?:\s+|$)|\s*\t\s*")
_BETWEEN_TOKENS = re.compile(r"(?<!\\) ")


class UserRule(NamedTuple):
    string: str
    tokens: tuple[str, ...]  # the words of one multiword token, if they do not spell the string
    may_end: bool

    @property
    def is_multiword(self) -> bool:
        return "".join(self.tokens).replace(" ", "") != self.string.replace(" ", "")

    def line(self) -> str:
        tokens = " ".join(token.replace(" ", "\\ ") for token in self.tokens)
        return f"{self.string}\t{tokens}" + f" {_MAY_END}" * self.may_end


def read_exceptions(given: GivenExceptions, encoding: str | None = None) -> tuple[str, ...]:
    """Check a user's rules, and return them as lines that `parsed_rule` reads.

    Args:
        given: The path of a file, its lines, or a mapping from each string to its tokens.
        encoding: The file's code page, if it is not Unicode.

    Example:
        >>> read_exceptions(["# Mine", "approx.", "gimme -> gim me"])
        ('approx.\\tapprox.', 'gimme\\tgim me')
    """
    source = "exceptions"
    lines: Iterable[object]
    if isinstance(given, str | os.PathLike):
        source, lines = source_name(given), read_text(given, encoding).split("\n")
    elif isinstance(given, Mapping):
        lines = _lines_of(given)
    elif isinstance(given, Iterable):
        lines = given
    else:
        raise UserError(f"expected a path, lines or a mapping, got {given!r}", source)
    rules: dict[str, tuple[UserRule, int]] = {}
    for number, line in enumerate(lines, 1):
        if not isinstance(line, str):
            raise UserError(f"expected a line of text, got {line!r}", source, number)
        if line.strip() and not _COMMENT.match(line.strip()):
            try:
                rule = parsed_rule(line)
            except UserError as error:
                raise UserError(str(error), source, number) from None
            first, at = rules.setdefault(rule.string, (rule, number))
            if first != rule:
                raise UserError(f"{rule.string!r} has another rule on line {at}", source, number)
    return tuple(rule.line() for rule, _ in rules.values())


def parsed_rule(line: str) -> UserRule:
    line = unicodedata.normalize("NFC", line.strip())
    parts = _ARROW.split(line.removesuffix(_MAY_END).rstrip())
    fields = [" ".join(part.split()) for part in parts]
    if len(fields) > 2 or not all(fields) or line.startswith("-> "):
        raise UserError(f"expected STRING, or STRING -> TOKEN TOKEN ..., got {line!r}")
    if " = " in fields[0] or " => " in fields[0]:
        raise UserError(f"expected -> or a tab between a string and its tokens, got {line!r}")
    tokens = tuple(token.replace("\\ ", " ") for token in _BETWEEN_TOKENS.split(fields[-1]))
    rule = UserRule(fields[0].replace("\\ ", " "), tokens, line.endswith(_MAY_END))
    if len(rule.string) > _LONGEST_STRING:
        raise UserError(f"a string may have at most {_LONGEST_STRING} characters")
    if any(token != token.strip() for token in tokens):
        raise UserError(f"a token cannot start or end with a space, as in {line!r}")
    if rule.is_multiword and (len(tokens) < 2 or " " in rule.string):
        raise UserError(
            f"{fields[-1]!r} does not spell {rule.string!r}; only a string without spaces "
            "may stand for other words, and it needs two or more"
        )
    return rule


def _lines_of(given: Mapping[str, str | Sequence[str]]) -> Iterator[str]:
    """A value that is a string is what a file has after the arrow."""
    for string, tokens in given.items():
        listed = isinstance(tokens, Sequence) and all(isinstance(own, str) for own in tokens)
        if not (isinstance(string, str) and string.strip() and listed and tokens and all(tokens)):
            problem = f"expected a string and a list of its tokens, got {string!r}: {tokens!r}"
            raise UserError(problem, "exceptions")
        if isinstance(tokens, str):
            yield f"{string}\t{tokens}"
        else:
            yield UserRule(string, tuple(tokens), False).line()
