"""What the shape of a text says of its tokens, whatever the network thinks."""

# ruff: noqa: RUF001
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from tensorvine.tokenizer.characters import CASED, CASELESS, DIGIT, among, folded
from tensorvine.tokenizer.units import NOTHING, PARAGRAPH, Flags, Units, after, before, latest

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


class Shapes(NamedTuple):
    """Each array tells of each unit whether it stays with the next for that reason."""

    decimals: Flags  # 4.50, .05 and 1,200
    alphanumerics: Flags  # mp3, H₂O, 4K, C++ and my_name
    initials: Flags  # U.S.A and Ph.D, with their last period if the sentence plainly goes on
    names: Flags  # O'Brien, in a language that has no l'Europe
    apostrophes: Flags  # ma'am, in a language that has no qu'il
    measures: Flags  # a number and some letters, which may be a word, 4th, or two, 10km


def shapes_of(units: Units) -> Shapes:
    kind, plain = units.characters.kinds[units.starts], units.characters.plain[units.starts]
    sizes, touches = units.ends - units.starts, units.gaps == NOTHING
    letters, digits, period = kind == CASED, kind == DIGIT, plain == ord(".")
    capital = units.characters.capitals(units.starts)
    between = touches & before(touches)

    amid_digits = between & before(digits) & after(digits)
    comma = amid_digits & (plain == ord(","))
    # Citations are lists, as in [3,4] and 3,4,5.
    listed = before(comma, 2) | after(comma, 2) | before(plain == ord("["), 2)
    point = (amid_digits & period) | (comma & (~listed | (after(sizes) == 3)))
    bare = period & touches & after(digits) & before(~touches | among(plain, "<>=≤≥(±$€£"))

    code = units.codes[units.starts]
    either = letters | digits
    link = touches & either & after(either) & (letters != after(letters))
    underscore = between & (plain == ord("_")) & before(either) & after(either)
    measures = link & digits & ~before(link) & ~after(link)
    # A small number and a capital are a label, unless they are an amount such as $4M or 1.5K.
    amount = before(touches & ~among(plain, "(\"'/")) | before(among(plain, "$€£¥"))
    measures &= amount | (sizes > 2) | ~after(capital & (sizes == 1))
    raised = among(code, SUPERSCRIPTS)
    lone = capital & (sizes == 1) & ~before(touches & either)
    plus, last_sign = code == ord("+"), ~(touches & after(letters | (code == ord("+"))))
    doubled = lone & touches & after(plus & touches) & after(plus & last_sign, 2)
    sharp = lone & after((code == ord("#")) & ~(touches & after(either)))
    signs = touches & ((raised & after(raised)) | sharp | doubled | before(doubled))

    short = letters & (sizes <= 2)
    inner = between & period & before(short) & after(short) & (before(sizes) + after(sizes) < 4)
    inner |= between & period & before(lone) & after(capital & (sizes <= 4))
    inner &= after(touches) & after(period, 2)
    last = before(inner, 2) & ~inner
    goes_on = after(letters & ~capital)
    goes_on |= touches & after(among(plain, ",;:'"))
    goes_on &= (units.gaps != PARAGRAPH) & ~(touches & after(plain == ord("'")) & ~after(between))
    elided = (
        between
        & (plain == ord("'"))
        & before(letters & (sizes == 1))
        & after(capital & (sizes > 2))
    )
    longer = letters & (sizes > 1)
    dropped = between & (plain == ord("'")) & before(longer) & after(longer & ~capital)
    return Shapes(
        point | after(point) | bare,
        (link & ~measures) | underscore | after(underscore) | signs,
        inner | after(inner) | after(last & goes_on),
        elided | after(elided),
        dropped | after(dropped),
        measures,
    )


def joined(
    units: Units, shapes: Shapes, cut: Container[str], measures: Container[str] | None
) -> Flags:
    """Mark the units that cannot close a token.

    `cut` names the shapes that the treebank does not keep whole, and `measures` has the letters
    that it parts from a number. Without those, the network decides on all measures.
    """
    flags = np.zeros(len(units.starts), bool)
    for name, own in zip(Shapes._fields[:-1], shapes, strict=False):
        if name not in cut:
            flags |= own
    if measures is not None:
        for at in np.flatnonzero(shapes.measures).tolist():
            flags[at] = folded(units.form(at + 1)) not in measures
    return flags


def parted(units: Units) -> Flags:
    """Mark the units that must close a token, as emphasis or a quotation starts or ends there."""
    kind, code = units.characters.kinds[units.starts], units.codes[units.starts]
    words = (kind == CASED) | (kind == CASELESS) | (kind == DIGIT)
    touches = units.gaps == NOTHING
    emphasis = (code == ord("_")) | (code == ord("*"))
    opening = emphasis | among(code, "‘‚‹«„“")
    # Only letters and digits on its other side keep a row of such marks inside a word.
    first = latest(~(emphasis & before(emphasis & touches)))
    last = len(code) - 1 - latest(~(emphasis & touches & after(emphasis))[::-1])[::-1]
    opens = opening & after(words) & ~before(words & touches)[first]
    closes = emphasis & before(words) & ~(touches & after(words))[last]
    quote = among(code, "'\"’”»›") & ~(touches & after(words))
    closes |= quote & before(among(code, ",?!"))
    # After a single letter or digit, a bracket may be part of a smiley or of a list marker.
    longer = words & ((units.ends - units.starts > 1) | before(words & touches))
    closes |= among(code, ")]") & before(longer) & ~(touches & after(words))
    noted = touches & among(code, ".?!") & after(among(code, SUPERSCRIPTS))
    return opens | after(closes) | noted
