"""The layers' benchmarks at tiny sizes and untimed. The `meta` device stands in for a GPU."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from benchmarks import grammar_layer, timing
from tests.conftest import ROOT

pytest.importorskip("supar")

from benchmarks import labelled_layers, span_layer, through_marginals, vine_layer

META = torch.device("meta")
TINY = {
    vine_layer: {"SIZES": [(2, 4)], "LONG": (20,)},
    span_layer: {"SIZES": [(2, 4)], "MASKED": (2, 5, 0.8), "LABELS": 2},
    grammar_layer: {"SIZES": [(2, 3, 2, 2)]},
}
CPU_ONLY = ("multiply_adds_per_second", "peak_memory", "in_new_process")
benchmarks = pytest.mark.parametrize("benchmark", TINY, ids=lambda module: module.__name__)


@pytest.fixture
def run_tiny(monkeypatch, capsys):
    """Return the tables' rows, and the devices that were named to the timer or held a result."""

    def run(benchmark, *arguments):
        devices = set()

        def untimed(runs, rounds=None, seconds=None, device=timing.CPU):
            results = filter(torch.is_tensor, tree_leaves([run() for run in runs.values()]))
            devices.update([device, *(result.device for result in results)])
            return dict.fromkeys(runs, 1.0)

        for name, value in {**TINY[benchmark], "side_by_side": untimed}.items():
            monkeypatch.setattr(benchmark, name, value)
        # A benchmark turns torch's checks off for good.
        monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
        monkeypatch.setattr("sys.argv", ["bench", *arguments])
        benchmark.main()
        lines = capsys.readouterr().out.splitlines()
        return [line.strip("| ").split(" | ") for line in lines if line.startswith("|")], devices

    return run


@benchmarks
def test_the_cpu_is_the_default_and_every_peer_runs_there(benchmark, run_tiny, monkeypatch):
    for name in CPU_ONLY:
        monkeypatch.setattr(vine_layer, name, lambda *_: 1.0)
    rows, devices = run_tiny(benchmark)
    assert devices == {timing.CPU}
    assert {"log partition + backward", "best tree"} <= {row[0] for row in rows}
    assert not any("-" in row for row in rows)


@benchmarks
def test_another_device_holds_every_run_and_changes_no_page(benchmark, run_tiny, monkeypatch):
    monkeypatch.setattr(timing, "find_device", torch.device)
    for name in CPU_ONLY:
        monkeypatch.setattr(vine_layer, name, lambda *_: pytest.fail("this measures the CPU"))
    monkeypatch.setattr(type(ROOT), "write_text", lambda *_: pytest.fail("a page was written"))
    rows, devices = run_tiny(benchmark, "--device", "meta")
    assert devices == {META}
    ours = rows[0].index("ours, ms")
    timed = {row[0] for row in rows if row[ours].startswith("1000.")}
    assert {"log partition + backward", "best tree"} <= timed


@pytest.fixture
def pages(monkeypatch, tmp_path):
    """Work on copies of the real pages, and return the text between a page's markers."""
    (tmp_path / "docs").mkdir()
    for name in ("README.md", "docs/benchmarks.md"):
        (tmp_path / name).write_text((ROOT / name).read_text())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["bench"])
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)

    def between(name, marker):
        before, _, rest = (tmp_path / name).read_text().partition(f"<!-- {marker} -->")
        written, _, after = rest.partition(f"<!-- end of {marker} -->")
        original = (ROOT / name).read_text()
        assert original.startswith(before)
        assert original.endswith(after)
        return written

    return between


def test_the_headline_table_is_written_to_both_pages(pages, monkeypatch):
    def untimed(runs, rounds, warm_up):
        times = {"ours": 0.04, "torch-struct": 0.02, "SuPar": 0.08}
        return {name: times[name] for name in runs}

    sizes = {"LABELLED": (3, 6, 2), "GRAMMAR": (2, 4, 2, 3), "RANKED_GRAMMAR": (2, 3, 2, 3)}
    sizes |= {"UNLABELLED": [(2, 4), (2, 5)], "BANDED": (2, 4, 2)}
    for name, value in {**sizes, "side_by_side": untimed}.items():
        monkeypatch.setattr(labelled_layers, name, value)
    labelled_layers.main()
    for name, rows in {"README.md": 15, "docs/benchmarks.md": 20}.items():
        written = pages(name, "layers")
        assert timing.machine() in written
        assert written.count("| **0.50x** |\n") == rows


def test_the_table_of_second_derivatives_is_written(pages, monkeypatch):
    def untimed(runs, rounds):
        return dict.fromkeys(runs, 1.0)

    sizes = {"SIZES": [(2, 4)], "MAIN_SIZE": (2, 4), "K": 2, "LABELS": 2}
    for name, value in {**sizes, "side_by_side": untimed}.items():
        monkeypatch.setattr(through_marginals, name, value)
    through_marginals.main()
    assert pages("docs/benchmarks.md", "marginals").count("| 1x |\n") == 5


@pytest.mark.parametrize("wrong", [1.01, float("nan")])
def test_a_peer_with_another_answer_is_not_timed(wrong):
    contenders = {
        "ours": labelled_layers.differentiated(lambda x: x, torch.ones(2)),
        "SuPar": labelled_layers.differentiated(lambda x: x * wrong, torch.ones(2)),
    }
    with pytest.raises(AssertionError, match="SuPar gives another answer"):
        labelled_layers.checked("work", "size", contenders)


def test_a_page_without_markers_is_refused_before_any_timing(pages, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["bench", "--page", "README.md"])
    with pytest.raises(SystemExit, match="2"):
        through_marginals.main()
    assert "expected README.md to be a page with markers" in capsys.readouterr().err


def test_the_banded_run_is_on_the_device_too():
    assert vine_layer.banded(1, 3, 1, False, META)().is_meta


@pytest.mark.cuda
@benchmarks
def test_on_a_gpu(benchmark, run_tiny):
    _, devices = run_tiny(benchmark, "--device", "cuda:0")
    assert devices == {torch.device("cuda:0")}


@benchmarks
def test_an_absent_device_is_a_clear_error(benchmark, run_tiny, capsys):
    with pytest.raises(SystemExit, match="2"):
        run_tiny(benchmark, "--device", "cuda:99")
    assert "no device 'cuda:99'" in capsys.readouterr().err


def test_a_time_includes_the_queued_work_and_not_the_warm_up(monkeypatch):
    device, queued, clock = torch.device("cuda:1"), [], [0.0]
    costs = iter([1000.0, 100.0, 10.0])

    def synchronize(which):
        assert which == device
        clock[0] += sum(queued)
        queued.clear()

    monkeypatch.setattr(torch.accelerator, "synchronize", synchronize)
    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])
    runs = {"ours": lambda: queued.append(next(costs, 2.0))}
    assert timing.side_by_side(runs, rounds=1, seconds=1, device=device) == {"ours": 2.0}


def test_only_a_peers_failure_or_a_lack_of_memory_leaves_a_run_out(capsys):
    def failing(error):
        def run():
            raise error

        return run

    broken, hungry = failing(RuntimeError("no kernel")), failing(torch.OutOfMemoryError("full"))
    assert list(timing.runnable({"ours": int, "peer": broken}, META)) == ["ours"]
    assert "peer (RuntimeError: no kernel)" in capsys.readouterr().out
    assert list(timing.runnable({"ours": hungry, "peer": int}, META)) == ["peer"]
    with pytest.raises(RuntimeError, match="no kernel"):
        timing.runnable({"ours": broken}, META)
    assert timing.runnable({"peer": broken}, timing.CPU) == {"peer": broken}
    assert timing.speed_up({"ours": 1, "slow": 3}, "ours", ["slow", "absent"], 0) == "3x"
    assert timing.speed_up({"ours": 1}, "ours", ["absent"], 0) == "-"
