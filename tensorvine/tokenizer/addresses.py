"""Finds addresses, file names, handles and hashtags. A treebank has too few to teach them."""

import re
from collections.abc import Iterator

# Latin, Greek and Cyrillic. In scripts without spaces, an address would swallow the words after it.
_W = r"\w\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u037d\u0386\u0388-\u052f\u1e00-\u1fbc"
_LABEL = rf"[{_W}-]{{1,63}}+\."
_PORT = r"(?::\d{2,5}\b)?"


def _path(signs: str) -> str:
    """A path ends in no punctuation, and holds only such brackets as it closes."""
    brackets = rf"\([{_W}.,%+'-]{{1,200}}+\)"
    return rf"(?:[{_W}{signs}]|{brackets}){{0,2000}}(?:[{_W}/=]|{brackets})"


_ADDRESS = re.compile(
    rf"""(?<![{_W}.+-])(?=[{_W}+-]{{1,64}}+[.:@]\S)(?:
        (?:[a-z]{{3,8}}://|www\.) {_path(".~:/?#@!$&*+,;=%-")}
        | [{_W}][{_W}.+-]{{0,63}}+ @ [{_W}.-]{{0,250}} [{_W}]
        | (?:{_LABEL}){{1,8}} (?:
            (?:com|org|net|edu|gov)\b
            # Any other ending is in one case. After an initial or a number, few are likely.
            | (?-i:
                (?: (?<=[{_W}]{{2}}\.)(?<!\d\d\.) | (?<=[a-z]\d\d\.) | (?=[a-z]{{2}}/\w) )
                (?:[a-z]{{2,24}}+\d?|[\u0430-\u044f]{{2}})
                | (?<=[A-Za-z]{{2}}\.) [A-Z]{{2,4}}+\d?
                | (?<=[a-z]\.) (?:[a-z]{{3}}(?!\.) | [a-z]{{2}}(?!\.(?!\s[A-Z]|\s*$)))
                | (?<=\d\d\.) [a-z]{{2}}
                # A vowel may be a word after a missing space.
                | (?<=[a-z]{{3}}\.) (?![aeiouyAEIOUY]) [A-Za-z] (?!\.\w|['\u2019-])
              ) (?![{_W}]|['\u2019][a-rt-z])
          ) {_PORT} (?:/(?:{_path(".~/?#&+=%-")}))?
        | (?:{_LABEL}){{1,8}} (?:pdf|docx?|xlsx?|pptx?|html?|txt|csv|jpe?g|png|gif)\b
    )
    | (?<![{_W}.]) (?:doi:)? 10\.\d{{4,9}}/ {_path("./:;-")}
    | (?<![^\s(\["'`]) (?:~|\.\.?)? /[a-z_.][{_W}.-]{{0,63}}+ / {_path("./+-")}
    | (?<![{_W}@#&]) (?:
        @ (?=\d*[^\0-@\[-^`{{-\xbf]) [{_W}]{{1,64}}+ (?:[@.-](?-i:[a-z0-9_])[{_W}]{{0,64}}+){{0,4}}
        | \# (?=\d*[^\0-@\[-`{{-\xbf]) [{_W}]{{1,140}}+
    )""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_SIGN = re.compile(rf"[.:@#/][{_W}/]\S*", re.ASCII)


def addresses(text: str) -> Iterator[tuple[int, int]]:
    """Yield where each address starts and ends."""
    # The whole pattern is slow, so it reads only the stretches between spaces that have a sign.
    done = 0
    for sign in _SIGN.finditer(text):
        start = max(done, text.rfind(" ", done, sign.start()))
        done = sign.end()
        # What follows the space tells the domain in "x.ai. It" from the abbreviation in "p.ex. un".
        for address in _ADDRESS.finditer(text, start, done + 2):
            if address.start() < done:
                yield address.span()
