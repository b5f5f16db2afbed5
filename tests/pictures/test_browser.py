"""Real layout, in headless Chromium. `make browser` installs it."""

import html
import json
import os
import random
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import pytest

import tensorvine as tv
from tensorvine.pictures import to_html, to_svg
from tests.conftest import SAMPLE
from tests.pictures.shapes import CHINESE, HEBREW, MARKED, MARKUP, WIDE, branching, parsed
from tests.sentences import tree

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--allow-file-access-from-files",
    # As root, Chromium does not start with its sandbox.
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
ELEMENTS = {"html", "head", "meta", "title", "style", "body", "h1", "header", "figure"}
ELEMENTS |= {"figcaption", "a", "p", "div", "svg", "g", "rect", "path", "text"}


def tangled(seed):
    """120 words, with crossing arcs, several roots, unknown heads and probabilities."""
    draw = random.Random(seed)
    heads = [draw.choice([0, None, *[draw.randint(at // 2, at)] * 8]) for at in range(120)]
    misc = [f"HeadProb={draw.random()}" for _ in heads]
    return parsed(["a", "long", "sentence", ","] * 30, heads, "compound:prt", misc)


def cases():
    """Each name's sentences, and their gold ones."""
    forms = {"chinese": CHINESE, "markup": MARKUP, "hebrew": HEBREW, "wide": WIDE, "marks": MARKED}
    narrow = tree("(S (WHADVP-LOC-12 (, ,) (, ,)) (WHADVP-LOC-13 (, ,) (, ,)) (ADJP-PRD (, ,)))")
    return {
        **{name: ([parsed(own), branching(own)], None) for name, own in forms.items()},
        "long": ([tangled(0), narrow], [tangled(1), branching([","] * 5)]),
        "sample": (
            [*tv.read_conllu(SAMPLE / "dev.conllu"), *tv.read_brackets(SAMPLE / "dev.ptb")],
            None,
        ),
    }


def measure(paths, profile):
    names = [os.environ.get("TENSORVINE_BROWSER"), "google-chrome", "chromium", "chromium-browser"]
    browser = next(filter(None, map(shutil.which, filter(None, names))), None)
    if browser is None:
        pytest.skip("needs Chromium: run `make browser`, or name one in TENSORVINE_BROWSER")
    query = urlencode([("file", path.as_uri()) for path in paths])
    address = f"{Path(__file__).with_name('measure.html').as_uri()}?{query}"
    command = [browser, *FLAGS, f"--user-data-dir={profile}", "--dump-dom", address]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    found = re.search(r'<pre id="found">(.+?)</pre>', done.stdout, re.DOTALL)
    assert found, done.stderr
    return json.loads(html.unescape(found[1]))


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder, paths = tmp_path_factory.mktemp("pages"), []
    for name, sides in cases().items():
        for suffix, draw in ("html", to_html), ("svg", to_svg):
            paths.append(folder / f"{name}.{suffix}")
            paths[-1].write_text(draw(*sides), encoding="utf-8")
    return dict(zip([p.name for p in paths], measure(paths, folder / "profile"), strict=True))


@pytest.fixture(params=["html", "svg"])
def suffix(request):
    return request.param


def words(picture):
    return [text for text in picture["texts"] if text["kind"] == "tv-word"]


def check_layout(page):
    assert any(map(words, page["pictures"]))
    for picture in page["pictures"] + page["wide_pictures"]:
        left, top, right, bottom = picture["box"]
        for box in picture["lines"] + [text["box"] for text in picture["texts"]]:
            assert left <= box[0] <= box[2] <= right
            assert top <= box[1] <= box[3] <= bottom
        texts = sorted(picture["texts"], key=lambda text: text["box"])
        for at, one in enumerate(texts):
            for other in texts[at + 1 :]:
                a, b = one["box"], other["box"]
                if a[2] <= b[0]:
                    break
                assert a[3] <= b[1] or b[3] <= a[1], (one, other)


@pytest.mark.parametrize("name", cases())
def test_no_text_overlaps_or_is_cut_off(pages, name, suffix):
    check_layout(pages[f"{name}.{suffix}"])


def test_chinese_is_set_at_its_full_width(pages, suffix):
    if not (shutil.which("fc-list") and subprocess.check_output(["fc-list", ":lang=zh-tw"])):
        pytest.skip("needs a Chinese font: run `make browser`")
    left, _, right, _ = words(pages[f"chinese.{suffix}"]["pictures"][0])[0]["box"]
    assert right - left == pytest.approx(16 * len(CHINESE[0]), abs=3)


def test_markup_stays_text(pages, suffix):
    page = pages[f"markup.{suffix}"]
    assert [word["text"] for each in page["pictures"] for word in words(each)] == 2 * MARKUP
    assert set(page["elements"]) <= ELEMENTS
    assert page["title"] != "ran"
    assert page["captions"] == [" ".join(MARKUP)] * 2 * (suffix == "html")


def test_a_long_sentence_scrolls_and_the_page_does_not(pages):
    assert pages["long.html"]["scrolls"]
    assert pages["long.html"]["width"] <= 900
