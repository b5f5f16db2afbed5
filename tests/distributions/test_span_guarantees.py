"""What holds for every query of `SpanCRF`: dtypes, grad modes, untouched inputs, clear errors."""

import copy
import math
from dataclasses import replace

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tensorvine import SpanCRF
from tensorvine.semirings import Log
from tests.distributions.test_vine_guarantees import LargestTensor, backends
from tests.span_enumeration import make_case

RICH = {"labels": 3, "share": 0.6, "required": 0.2}
SPARSE = {"share": 0.1}
kinds = pytest.mark.parametrize("options", [{}, RICH, SPARSE], ids=["plain", "rich", "sparse"])
TREES = ("mode", "mbr", "sample", "top trees")


def answers(crf):
    torch.manual_seed(1)
    names = ("log_partition", "marginals", "mode", "max", "count", "mbr")
    found = {name: getattr(crf, name) for name in names}
    found["top scores"], found["top trees"] = crf.topk(2)
    return found | {
        "log_prob": crf.log_prob(crf.mode),
        "partial": crf.log_prob((crf.mode >= 0).triu(2)),
        "entropy": crf.entropy(),
        "sample": crf.sample((2,)),
        "kl": kl_divergence(crf, crf),
    }


@backends
@kinds
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_query_works_without_gradients(backend, options, mode):
    case = make_case([7, 3], **options).differentiable()
    expected = answers(case.crf(backend))
    with mode():
        made_here = [case.crf(backend), case.map(torch.clone).crf(backend)]
        for found in map(answers, made_here):
            assert_close(found, expected)
            assert not any(answer.requires_grad for answer in found.values())
    # A layer made in that mode can still be trained.
    found = answers(made_here[0])
    sum(found[name].sum() for name in ("log_prob", "partial", "entropy", "max")).backward()
    assert case.scores.grad.isfinite().all()


@backends
@kinds
def test_inputs_are_never_changed(backend, options):
    case = make_case([6, 3], forbidden=0.1, **options)
    before = copy.deepcopy(case)
    found = answers(case.crf(backend))
    assert_close(vars(case), vars(before), rtol=0, atol=0, equal_nan=True)
    assert not any(tensor.requires_grad for tensor in [case.scores, *found.values()])


@backends
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, RICH])
def test_half_inputs_and_autocast_are_computed_in_float32(backend, dtype, options):
    lengths = [5] if backend == "triton" else [12, 7]
    case = make_case(lengths, scale=5, **options).map(lambda scores: scores.to(dtype))
    expected = answers(case.map(torch.Tensor.float).crf(backend))
    case = case.differentiable()
    with torch.autocast("cpu", dtype=dtype):
        found = answers(case.crf(backend))
        found["log_partition"].sum().backward()
    assert_close(found, expected, rtol=0, atol=0)
    assert found["log_partition"].dtype == found["marginals"].dtype == torch.float32
    assert_close(case.scores.grad, expected["marginals"].to(dtype))


@backends
@pytest.mark.parametrize("options", [{}, {"labels": 5}, {"labels": 5, "share": 0.25}])
@pytest.mark.parametrize(("scale", "shift"), [(1, 1000), (1, -1000), (1000, 0)])
def test_large_float32_scores(backend, options, scale, shift):
    lengths = [14] if backend == "triton" else [60, 33]
    case = make_case(lengths, scale=scale, **options).map(lambda scores: (scores + shift).float())
    crf, exact = case.crf(backend), case.map(torch.Tensor.double).crf("tensor")
    assert_close(crf.log_partition, exact.log_partition.float(), rtol=1e-6, atol=0)
    assert_close(crf.marginals, exact.marginals.float(), rtol=1e-4, atol=1e-6)
    assert_close(crf.entropy(), exact.entropy().float(), rtol=1e-5, atol=1e-6)
    assert_close(crf.log_prob(exact.mode), exact.log_prob(exact.mode).float(), rtol=0, atol=1e-4)
    assert torch.equal(crf.mode, exact.mode)


@backends
@kinds
def test_minus_1e9_acts_like_minus_infinity(backend, options):
    case = make_case([20, 11], forbidden=0.3, **options).map(torch.Tensor.float)
    case.scores[:, 3, 3] = case.scores[0, 0, 19] = 0
    expected, case = case.crf(backend), case.map(lambda scores: scores.clamp_min(-1e9))
    assert_close(case.crf(backend).log_partition, expected.log_partition)
    # Every tree pays for these two.
    case.scores[:, 3, 3] = case.scores[0, 0, 19] = -1e9
    assert_close(case.crf(backend).marginals, expected.marginals)
    assert torch.equal(case.crf(backend).mode, expected.mode)


@backends
@kinds
@pytest.mark.parametrize("cell", [(2, 2), (0, -1)])
def test_a_sentence_without_a_tree_leaves_its_batch_mates_alone(backend, options, cell):
    case = make_case([3, 4, 1, 2] if backend == "triton" else [9, 9, 9, 4], **options)
    expected = answers(case.crf(backend))
    case.scores[1][cell] = -math.inf
    case = case.differentiable()
    found = answers(case.crf(backend))
    totals = ("log_partition", "max", "log_prob", "partial")
    assert all(found[name][1] == -math.inf for name in totals)
    assert not any(found[name][1].any() for name in ("marginals", "entropy", "count", "kl"))
    assert all((found[name][..., 1, :, :] == -1).all() for name in TREES)
    for name in (*totals, "marginals", "mode", "entropy", "mbr"):
        assert_close(found[name][[0, 2, 3]], expected[name][[0, 2, 3]])
    sum(found[name].square().sum() for name in (*totals, "entropy", "marginals")).backward()
    assert not case.scores.grad[1].any()
    assert case.scores.grad.isfinite().all()


@backends
@pytest.mark.parametrize("options", [{}, {"labels": 20}, SPARSE, {"labels": 3, **SPARSE}])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("cell", [(2, 2), (1, 6), (0, -1)])
def test_nan_in_a_sentence_shows_in_that_sentence_alone(backend, options, value, cell):
    case = make_case([2, 8, 1, 3] if backend == "triton" else [12] * 4, **options)
    expected, tree = case.crf(backend).marginals, case.crf(backend).mode
    if case.mask is not None:
        case.mask[1][cell] = True
    case.scores[1][cell] = 0
    case.scores[1][cell].view(-1)[0] = value
    crf, alone = case.crf(backend), [False, True, False, False]
    for found in (crf.log_partition, crf.max, crf.log_prob(tree), crf.entropy(), crf.marginals):
        assert found.isnan().view(4, -1).any(1).tolist() == alone
    assert_close(crf.marginals[[0, 2, 3]], expected[[0, 2, 3]])
    for trees in (crf.mode, crf.mbr, crf.sample(), crf.topk(2).trees[0]):
        assert (trees == -1).flatten(1).all(1).tolist() == alone


@backends
@kinds
def test_no_gradient_enters_through_a_forbidden_marginal(backend, options):
    case = make_case([8, 4], forbidden=0.2, **options).differentiable()
    torch.special.entr(case.crf(backend).marginals).sum().backward()
    assert case.scores.grad.isfinite().all()
    assert not case.scores.grad[~case.scores.isfinite()].any()


@backends
def test_charts_are_ignored_outside_the_sentence(backend):
    case = make_case([6, 3], **RICH)
    crf, outside = case.crf(backend), torch.ones(2, 6, 6, dtype=torch.bool).tril(-1)
    outside[1, :, 3:] = True
    noisy = replace(case, required=case.required.masked_fill(outside, 99))
    assert_close(answers(noisy.crf(backend)), answers(crf))
    for chart in (crf.mode, case.required):
        assert_close(crf.log_prob(chart.masked_fill(outside, 99)), crf.log_prob(chart))


@backends
@kinds
def test_strided_inputs(backend, options):
    def strided(tensor):
        return None if tensor is None else tensor.transpose(0, 2).contiguous().transpose(0, 2)

    case = make_case([7, 2, 5], **options).differentiable()
    lengths = torch.tensor([7, 0, 2, 0, 5], dtype=torch.int32)[::2]
    other = type(case)(strided(case.scores), lengths, strided(case.mask), strided(case.required))
    crf, expected = other.crf(backend), case.crf(backend)
    assert_close(answers(crf), answers(expected))
    losses = crf.log_prob(strided(crf.mode).int()), expected.log_prob(crf.mode)
    assert_close(*(torch.autograd.grad(loss.sum(), case.scores) for loss in losses))


@backends
@pytest.mark.parametrize("labels", [(), (2,)])
@pytest.mark.parametrize("mask", [None, torch.ones(0, 4, 4, dtype=torch.bool)])
def test_an_empty_batch(backend, labels, mask):
    scores = torch.zeros(0, 4, 4, *labels, requires_grad=True)
    found = answers(SpanCRF(scores, mask=mask, backend=backend))
    assert found["sample"].shape == (2, 0, 4, 4)
    found["log_prob"].sum().backward()
    assert found["marginals"].shape == scores.grad.shape == scores.shape


@backends
def test_every_cell_closed(backend):
    scores = torch.zeros(2, 4, 4, 2, requires_grad=True)
    found = answers(SpanCRF(scores, mask=torch.zeros(2, 4, 4, dtype=torch.bool), backend=backend))
    assert found["log_partition"].isneginf().all()
    assert all((found[name] == -1).all() for name in TREES)
    (found["log_partition"] + found["entropy"]).sum().backward()
    assert not scores.grad.any()


@backends
@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_sample_shapes(backend, shape):
    crf = make_case([4, 2], 2).crf(backend)
    assert crf.sample(shape).shape == (*shape, 2, 4, 4)
    assert crf.log_prob(crf.sample(shape)).shape == (*shape, 2)


@backends
def test_tied_trees_are_each_listed_once(backend):
    crf = SpanCRF(torch.zeros(1, 3, 3, 2), backend=backend)
    scores, trees = crf.topk(65)
    assert scores[:, 0].tolist() == [0] * 64 + [-math.inf]
    assert len(trees.unique(dim=0)) == 65
    assert_close(crf.log_prob(crf.mode), torch.tensor([-math.log(64)]))


def test_changing_an_answer_or_an_argument_changes_nothing_else():
    case = replace(make_case([6, 4], **RICH).differentiable(), lengths=torch.tensor([6, 4]))
    expected, crf = answers(case.crf("auto")), case.crf("auto")
    masked = SpanCRF(case.scores, case.lengths, mask=case.mask)
    case.lengths += 60
    case.mask.fill_(False)
    case.required.fill_(7)
    for answer in (crf.mode, crf.mbr, crf.log_partition, crf.max, crf.marginals):
        answer -= 1
    assert_close(answers(crf), expected)
    assert_close(answers(copy.deepcopy(crf)), expected)
    assert masked.log_partition.isfinite().all()


@backends
def test_a_graph_can_be_used_twice(backend):
    case = make_case([6, 4], 3).differentiable()
    crf = case.crf(backend)
    loss = crf.log_prob(crf.mode).sum()
    first, second = (torch.autograd.grad(loss, case.scores, retain_graph=True) for _ in range(2))
    assert_close(first, second)


@kinds
def test_function_transforms_and_forward_mode(options):
    def loss(scores, mask=None, backend="auto"):
        masked = replace(case, scores=scores, mask=case.mask if mask is None else mask)
        return masked.crf(backend).log_prob(tree).sum()

    case = make_case([5, 4], **options).differentiable()
    tree, scores = case.crf("auto").mode, case.scores.detach()
    (gradient,) = torch.autograd.grad(loss(case.scores), case.scores)
    assert_close(torch.func.grad(loss)(scores), gradient)
    masks = torch.stack([tree >= 0, ~scores.isnan().view(2, 5, 5, -1).any(-1)])
    found = torch.func.vmap(loss, (None, 0))(scores, masks)
    assert_close(found, torch.stack([loss(scores, mask) for mask in masks]))
    with torch.autograd.forward_ad.dual_level():
        tangent = torch.randn_like(scores)
        dual = torch.autograd.forward_ad.make_dual(scores, tangent)
        found = torch.autograd.forward_ad.unpack_dual(loss(dual)).tangent
        assert_close(found, (gradient * tangent).sum())
        with pytest.raises(ValueError, match="forward-mode"):
            loss(dual, backend="cpu")


@backends
def test_kl_sees_a_forbidden_tree_however_rare(backend):
    scores, mask = torch.zeros(1, 5, 5), torch.ones(1, 5, 5, dtype=torch.bool)
    scores[0, 1, 3], mask[0, 1, 3] = -2000, False
    p, q = SpanCRF(scores, backend=backend), SpanCRF(scores, mask=mask, backend=backend)
    assert kl_divergence(p, q).item() == math.inf
    assert kl_divergence(q, p).item() == pytest.approx(0, abs=1e-9)


def test_a_mask_shrinks_the_tensor_paths_work():
    class Counting(Log):
        terms = 0

        def sum(self, values):
            self.terms += values.numel()
            return super().sum(values)

    case, masked, full = make_case([60], 8, share=0.02), Counting(), Counting()
    case.crf("tensor").total(masked)
    replace(case, mask=None).crf("tensor").total(full)
    assert 10 * masked.terms < full.terms


def test_required_spans_make_nothing_cubic():
    with LargestTensor() as largest:
        SpanCRF(torch.zeros(1, 50, 50), required=torch.ones(1, 50, 50, dtype=torch.bool))
    assert largest.size == 50 * 50


@pytest.mark.parametrize("constrained", [False, True])
def test_the_tensor_path_stays_on_its_device(constrained):
    scores = torch.zeros(2, 5, 5, 3, device="meta")
    options = {"mask": scores[..., 0].bool(), "required": scores[..., 0].long()}
    crf = SpanCRF(scores, [5, 3], **options if constrained else {})
    assert all(answer.is_meta for answer in tree_leaves(answers(crf)))


SCORES, CHART = torch.zeros(2, 4, 4, 3), torch.zeros(2, 4, 4, dtype=torch.int64)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: SpanCRF(SCORES[:, :3]), r"\[batch, words, words\].*got \[2, 3, 4, 3\]"),
        (lambda: SpanCRF(SCORES[0, 0]), r"\[batch, words, words, labels\]"),
        (lambda: SpanCRF(SCORES[:, :0, :0]), "at least one word"),
        (lambda: SpanCRF(CHART), "floating-point dtype, got torch.int64"),
        (lambda: SpanCRF(SCORES, [4, 5]), r"lengths from 1 to 4, got 5 at \[1\]"),
        (lambda: SpanCRF(SCORES, mask=CHART), "tensor of bool, got torch.int64"),
        (lambda: SpanCRF(SCORES, mask=[True]), "tensor of bool, got list"),
        (lambda: SpanCRF(SCORES, mask=SCORES > 0), r"mask of shape \[2, 4, 4\]"),
        (lambda: SpanCRF(SCORES, required=CHART[None]), r"required of shape \[2, 4, 4\]"),
        (lambda: SpanCRF(SCORES, required=CHART + 3), r"from 0 to 2, got 3 at \[0, 0, 0\]"),
        (lambda: SpanCRF(SCORES, backend="gpu"), "one of auto, tensor, cpu, triton"),
        (lambda: SpanCRF(SCORES).log_prob(CHART - 3), r"-2 \(any label\).*got -3"),
        (lambda: SpanCRF(SCORES).log_prob(CHART[0]), r"tree of shape \[2, 4, 4\]"),
        (lambda: SpanCRF(SCORES).log_prob(SCORES[..., 0]), "integer dtype"),
        (lambda: SpanCRF(SCORES).topk(0), "at least 1"),
        (lambda: SpanCRF(SCORES).sample(5), r"such as \(5,\)"),
        (lambda: SpanCRF(SCORES).total("log"), "expected a semiring"),
        (lambda: SpanCRF(SCORES).total("log", SCORES), "other to be a SpanCRF"),
        (lambda: kl_divergence(SpanCRF(SCORES), SpanCRF(SCORES, [4, 3])), "same lengths"),
        (lambda: kl_divergence(SpanCRF(SCORES), SpanCRF(SCORES[..., 0])), "words and labels"),
    ],
)
def test_wrong_arguments(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@backends
def test_a_whole_tree_with_a_label_out_of_range(backend):
    crf = SpanCRF(SCORES, backend=backend)
    with pytest.raises(ValueError, match="from 0 to 2, got 3"):
        crf.log_prob(torch.where(crf.mode >= 0, 3, -1))
