import pytest

from tests.conftest import SAMPLE

yli_jyra = pytest.importorskip("benchmarks.yli_jyra", exc_type=ModuleNotFoundError)


def test_crossing_arcs_include_those_over_the_root():
    assert yli_jyra.crossing_words([2, 0, 2]) == set()
    assert yli_jyra.crossing_words([3, 0, 2]) == {0}
    assert yli_jyra.crossing_words([0, 1, 1, 2]) == {2, 3}


@pytest.mark.filterwarnings("ignore:this model was trained without")
@pytest.mark.slow
def test_the_experiments_run(monkeypatch, tmp_path, neural_model):
    for name, first in (("PAPER_GRAMMAR", 1), ("PAPER_REDUCE", 20), ("PAPER_FREE", 10)):
        monkeypatch.setattr(yli_jyra, name, {first: getattr(yli_jyra, name)[first]})
    monkeypatch.setattr(yli_jyra, "LINEAR_LENGTHS", (3, 6))
    monkeypatch.setattr(yli_jyra, "FOLDERS", ("tiny",))
    (folder := tmp_path / "treebanks" / "tiny").mkdir(parents=True)
    for name in ("dev", "test"):
        (folder / f"{name}.conllu").symlink_to(SAMPLE / "dev.conllu")
    (tmp_path / "neural-tiny").symlink_to(neural_model)
    page = tmp_path / "yli-jyra.md"
    page.write_text("<!-- results -->\n<!-- end of results -->\n")
    arguments = [str(folder.parent), f"--runs={tmp_path}", f"--docs={tmp_path}"]
    monkeypatch.setattr("sys.argv", ["paper", *arguments])
    yli_jyra.main()
    assert page.read_text().count("\n| `tiny` |") == 4
    assert "246,675" in page.read_text()
