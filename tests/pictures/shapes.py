"""Sentences that are hard to draw, and what an SVG picture says."""

import re
from xml.etree import ElementTree

from tensorvine import Phrase, Sentence, Word

MARKUP = ["<script>document.title='ran'</script>", "R&D", "&amp;", "]]>", "</text>", "<!--", "\"'"]
MARKUP += ["<img/src=x/onerror=document.title='ran'>"]
CHINESE = [
    "中华人民共和国",
    "的",
    "葡萄",
    "熟",
    "了",
    "\uff0c",
    "狐狸",
    "够不着",
    "ブドウ",
    "포도",
    "。",
]
HEBREW = ["השועל", "אכל", "3", "ענבים", "العنب", "ناضج!"]
WIDE = ["WWWWWWWWWWWW", "mmmmmmmmmmmm", "ЩЖШЮЩЖШЮ", "шшшшшшшш", "————", "@@@%%%", "ΩΜΘΩΜΘ", "i"]
MARKED = ["cafe\u0301", "Vie\u0323\u0302t", "\u0301", "a\u200db", "\u202eabc", "a\x00\x1b\uffff"]


def parsed(forms, heads=None, relation="dep", misc=None):
    """By default each word hangs from the one before it."""
    heads = range(len(forms)) if heads is None else heads
    columns = zip(forms, heads, misc or ["_"] * len(forms), strict=True)
    return Sentence([Word(f, upos="X", head=h, deprel=relation, misc=m) for f, h, m in columns])


def branching(forms, label="NP"):
    """A phrase from each word to the last."""
    phrases = [Phrase(label, first, len(forms) - 1) for first in range(len(forms))]
    return Sentence([Word(form, xpos="X") for form in forms], phrases=phrases)


def elements(svg, *classes):
    wanted = {f"tv-{name}" for name in classes}
    found = ElementTree.fromstring(svg).iter()
    return [element for element in found if wanted <= set(element.get("class", "").split())]


def texts(svg, *classes):
    return [element.text for element in elements(svg, *classes)]


def arcs(svg, *classes):
    """Each arrow's head and dependent, by the words that its ends are nearest to."""
    middles = [float(word.get("x")) for word in elements(svg, "word")]

    def word_at(x):
        return 1 + min(range(len(middles)), key=lambda word: abs(middles[word] - float(x)))

    found = []
    for arc in elements(svg, "arc", *classes):
        start, *turns = re.findall(r"[MQ](\S+)", arc.get("d"))
        found.append((word_at(start), word_at(turns[-1])) if turns else (0, word_at(start)))
    return found
