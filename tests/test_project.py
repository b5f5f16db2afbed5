import re

import pytest

import tensorvine as tv
from benchmarks import eisner_smith, roark, roark_searches
from tests.conftest import ROOT, SAMPLE

PAGES = [
    page.relative_to(ROOT)
    for pattern in ("README.md", "docs/**/*.md", "examples/*.md", "tensorvine/models/*/*.md")
    for page in sorted(ROOT.glob(pattern))
]


@pytest.mark.parametrize("name", tv.__all__)
def test_public_names_exist_and_are_documented(name):
    assert getattr(tv, name)
    assert f"`{name}`" in (ROOT / "docs" / "architecture.md").read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=str)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", (ROOT / page).read_text()
    ):
        target = (ROOT / page).parent / (name or page.name)
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page for page in PAGES if page.parts[0] == "docs" and f"({page})" not in readme] == []


@pytest.mark.parametrize("given", ["gold tokens", "raw text"])
def test_the_benchmarks_quote_the_bundled_models_card(given):
    card = (ROOT / "tensorvine/models/en_ewt/README.md").read_text()
    *_, upos, _, _, las = re.search(rf"\*\*test, {given}\*\* \| (.*) \|", card)[1].split(" | ")
    row = f"| English-EWT test, {given} | UPOS {upos}, LAS {las} |"
    assert row in (ROOT / "docs/benchmarks.md").read_text()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in (ROOT / page).read_text()], ids=str
)
def test_examples_in_the_docs_run(page, pcfg_model, monkeypatch):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    if "contraction" in code:
        pytest.importorskip("pynini")
    for optional in re.findall(r"^import (?:tensorvine\.)?(pandas|spacy)$", code, re.MULTILINE):
        pytest.importorskip(optional)
    monkeypatch.chdir(ROOT)
    exec(code.replace('"runs/pcfg"', repr(str(pcfg_model))), {})


@pytest.mark.slow
def test_eisner_and_smiths_experiments_run(monkeypatch, tmp_path):
    monkeypatch.setattr(eisner_smith, "side_by_side", lambda runs: dict.fromkeys(runs, 1.0))
    # The experiments read XPOS, which the sample leaves empty.
    text = re.sub(r"\t([A-Z]+)\t_", r"\t\1\t\1", (SAMPLE / "train.conllu").read_text())
    for folder in eisner_smith.FOLDERS.values():
        (tmp_path / folder).mkdir()
        for name in ("dev.conllu", "test.conllu"):
            (tmp_path / folder / name).write_text(text)
    page = tmp_path / "eisner-smith.md"
    page.write_text("before\n<!-- results -->\nstale\n<!-- end of results -->\n")
    monkeypatch.setattr("sys.argv", ["paper", str(tmp_path), "--docs", str(tmp_path)])
    eisner_smith.main()
    written = page.read_text()
    assert written.startswith("before")
    assert "stale" not in written
    assert written.count("| C | dhc |") == written.count("\n| 20 |") == 3
    assert (tmp_path / "eisner-smith.png").stat().st_size


@pytest.mark.slow
def test_roarks_experiments_run(monkeypatch, tmp_path, pcfg_model):
    monkeypatch.setattr(roark, "side_by_side", lambda runs, **_: dict.fromkeys(runs, 1.0))
    monkeypatch.setattr(roark, "peak_memory", lambda program: 1e9)
    monkeypatch.setattr(roark, "FITTED_LENGTHS", range(10))
    for order in range(3):
        (tmp_path / f"pcfg-order-{order}").symlink_to(pcfg_model)
    page = tmp_path / "roark.md"
    page.write_text("<!-- results -->\n<!-- end of results -->\n")
    folders = ["--runs", str(tmp_path), "--docs", str(tmp_path)]
    monkeypatch.setattr("sys.argv", ["paper", str(SAMPLE), *folders])
    roark.main()
    assert page.read_text().count("\n| quad(") == 2
    assert (tmp_path / "roark.png").stat().st_size


@pytest.mark.slow
def test_the_pruned_searches_experiment_runs(monkeypatch, tmp_path, pcfg_model):
    (tmp_path / "pcfg-sample").symlink_to(pcfg_model)
    page = tmp_path / "roark.md"
    page.write_text("<!-- searches -->\n<!-- end of searches -->\n")
    monkeypatch.setattr(
        "sys.argv", ["paper", str(SAMPLE), f"--runs={tmp_path}", f"--docs={tmp_path}"]
    )
    roark_searches.main()
    assert page.read_text().count("\n| `search=") == len(roark_searches.SEARCHES)
