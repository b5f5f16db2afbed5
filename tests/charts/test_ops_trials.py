"""The choice of back end on a GPU, and the trial of the Triton kernels that comes first."""

import sys
import warnings
from importlib import import_module
from types import SimpleNamespace

import pytest
import torch

import tensorvine as tv
from tensorvine.charts import backends, trials
from tensorvine.charts.backends import resolve_backend
from tensorvine.charts.trials import kernels_work
from tests.triton_support import DEVICE, HAS_TRITON

CPU = torch.device("cpu")
QUERIES = {
    "vine": ("log_partition", "marginals", "best"),
    "span": ("log_partition", "marginals", "best"),
    "grammar": ("log_partition", "best"),
}


@pytest.fixture(autouse=True)
def _no_verdicts(monkeypatch):
    monkeypatch.setattr(trials, "_verdicts", {})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* tensor path")
        yield


@pytest.fixture
def stand_in(monkeypatch):
    """Puts the tensor path in the place of a chart's Triton kernels."""

    def install(chart):
        tensor = import_module(f"tensorvine.charts.{chart}.tensor")
        kernels = SimpleNamespace(**{query: getattr(tensor, query) for query in QUERIES[chart]})
        monkeypatch.setitem(sys.modules, f"tensorvine.charts.{chart}.gpu", kernels)
        monkeypatch.setattr(trials, "find_spec", lambda name: True)
        return kernels

    return install


def assert_warns_once(chart, message):
    with pytest.warns(RuntimeWarning, match=f"the {chart} chart .* on cpu, as .*{message}"):
        assert not kernels_work(chart, CPU)
    assert not kernels_work(chart, CPU)


@pytest.mark.parametrize("chart", QUERIES)
def test_the_real_kernels_pass(chart):
    pytest.importorskip("triton", minversion="3.7")
    assert kernels_work(chart, torch.device(DEVICE))


def _spoiled(result):
    """Its last tensor: the totals, the marginals or the structure."""
    if isinstance(result, torch.Tensor):
        return result + 0.01 if result.is_floating_point() else result.roll(1, 1)
    if hasattr(result, "_replace"):
        return result._replace(**{result._fields[0]: _spoiled(result[0])})
    return result[0], _spoiled(result[1])


@pytest.mark.parametrize(("chart", "query"), [(c, q) for c in QUERIES for q in QUERIES[c]])
def test_a_wrong_answer_is_noticed(chart, query, stand_in):
    kernels = stand_in(chart)
    right = getattr(kernels, query)
    setattr(kernels, query, lambda *problem: _spoiled(right(*problem)))
    name = {"log_partition": "log partition", "best": "mode"}.get(query, query)
    assert_warns_once(chart, rf"wrong answers \([^)]*{name}\)")


def test_a_compile_error_is_reported(stand_in):
    def best(*problem):
        raise RuntimeError("ptxas fatal")

    stand_in("span").best = best
    assert_warns_once("span", "RuntimeError: ptxas fatal")


@pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")
def test_a_triton_that_has_dropped_an_interface(monkeypatch):
    import_module("tensorvine.charts.span.gpu")
    monkeypatch.delattr("triton.JITFunction")
    assert_warns_once("span", "AttributeError: .*JITFunction")


def test_without_triton(monkeypatch):
    for module in (trials, backends):
        monkeypatch.setattr(module, "find_spec", lambda name: None)
    assert_warns_once("vine", "Triton is not installed")
    with pytest.raises(ValueError, match="needs Triton"):
        resolve_backend("triton", torch.device("cuda"), "vine")


def test_triton_takes_cpu_tensors_only_in_its_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="CUDA device, or on the CPU with TRITON_INTERPRET=1"):
        tv.SpanCRF(torch.zeros(1, 2, 2), backend="triton")


@pytest.mark.parametrize("chart", QUERIES)
def test_a_trial_neither_sees_nor_changes_the_callers_state(chart, stand_in):
    def refuse(tensor):
        raise AssertionError("checkpointing would count this tensor")

    stand_in(chart)
    state, hooks = torch.get_rng_state(), torch.autograd.graph.saved_tensors_hooks(refuse, refuse)
    with hooks, torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert kernels_work(chart, CPU)
        assert torch.is_inference_mode_enabled()
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("compiled", [False, True])
def test_auto_follows_one_verdict_for_each_chart_and_device(compiled, monkeypatch):
    if compiled:
        pytest.importorskip("torch", minversion="2.10")
    tried = []

    def fault(chart, device):
        tried.append((chart, device.index))
        return "it is broken" if tried[-1] == ("span", 1) else None

    def choose(given):
        places = [(chart, index) for chart in ("vine", "span") for index in (0, 1)] * 2
        chosen = [resolve_backend("auto", torch.device("cuda", i), chart) for chart, i in places]
        return given + 1, chosen

    monkeypatch.setattr(trials, "_fault", fault)
    run = torch.compile(choose, fullgraph=True, backend="eager") if compiled else choose
    with pytest.warns(RuntimeWarning, match="span chart .* on cuda:1") as caught:
        assert run(torch.zeros(1))[1] == ["triton", "triton", "triton", "tensor"] * 2
    assert sum("tensor path" in str(warning.message) for warning in caught) == 1
    assert len(tried) == 4
    assert resolve_backend("auto", torch.device("mps"), "vine") == "tensor"
