"""What holds for every query: dtypes, grad modes, untouched inputs, clear errors."""

import copy
import math

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorvine as tv
from tests.enumeration import make_case
from tests.triton_support import THINNED_TRITON

backends = pytest.mark.parametrize("backend", ["tensor", "cpu", THINNED_TRITON])
RICH = {"labels": (2, 2), "valence": "first", "bigram": "shared"}


def answers(vine):
    torch.manual_seed(1)
    partial = vine.mode.clone()
    partial[:, ::2] = -1
    return {
        "log_partition": vine.log_partition,
        "arcs": vine.marginals.arcs,
        "root": vine.marginals.root,
        "mode": vine.mode,
        "max": vine.max,
        "log_prob": vine.log_prob(vine.mode),
        "partial": vine.log_prob(partial),
        "entropy": vine.entropy(),
        "sample": vine.sample((2,)),
        "topk": tuple(vine.topk(2)),
        "count": vine.count,
        "mbr": vine.mbr,
        "kl": kl_divergence(vine, vine),
    }


@backends
@pytest.mark.parametrize("options", [{}, {"dense": True}, RICH])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_query_works_without_gradients(backend, options, mode):
    case = make_case([6, 3], 2, **options).differentiable()
    expected = answers(case.vine(backend))
    with mode():
        for inputs in (case, case.map(torch.clone)):
            found = answers(inputs.vine(backend))
            assert_close(found, expected)
            assert not any(answer.requires_grad for answer in tree_leaves(found))


@backends
def test_an_answer_from_no_grad_is_not_reused_for_training(backend):
    case = make_case([5], 2).differentiable()
    vine = case.vine(backend)
    with torch.no_grad():
        assert not vine.log_partition.requires_grad
    vine.log_partition.sum().backward()
    assert_close(case.arcs.grad, vine.marginals.arcs)


@backends
@pytest.mark.parametrize("options", [{}, {"dense": True}, RICH])
def test_inputs_are_never_changed(backend, options):
    case = make_case([6, 3], 2, forbidden=0.1, **options)
    before = case.map(torch.clone)
    found = answers(case.vine(backend))
    assert_close(case.tensors(), before.tensors(), rtol=0, atol=0, equal_nan=True)
    assert not any(tensor.requires_grad for tensor in case.tensors() + tree_leaves(found))


@backends
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, RICH])
def test_half_inputs_and_autocast_are_computed_in_float32(backend, dtype, options):
    lengths = [5] if backend == "triton" else [12, 7]
    case = make_case(lengths, 3, scale=5, **options).map(lambda tensor: tensor.to(dtype))
    expected = answers(case.map(torch.Tensor.float).vine(backend))
    case = case.differentiable()
    with torch.autocast("cpu", dtype=dtype):
        found = answers(case.vine(backend))
    assert_close(found, expected, rtol=0, atol=0)
    assert found["log_partition"].dtype == torch.float32
    found["log_partition"].sum().backward()
    assert_close(case.arcs.grad, expected["arcs"].to(dtype))


@backends
@pytest.mark.parametrize(("scale", "shift"), [(10, 0), (1, 1000), (1, -1000), (1000, 0)])
def test_large_float32_scores(backend, scale, shift):
    lengths = [14] if backend == "triton" else [60, 33]
    case = make_case(lengths, 59, scale=scale).map(lambda tensor: (tensor + shift).float())
    vine, exact = case.vine(backend), case.map(torch.Tensor.double).vine("tensor")
    assert_close(vine.log_partition, exact.log_partition.float(), rtol=1e-6, atol=0)
    assert_close(vine.marginals.arcs, exact.marginals.arcs.float(), rtol=1e-4, atol=1e-6)
    assert_close(vine.entropy(), exact.entropy().float(), rtol=1e-5, atol=1e-6)
    assert_close(vine.log_prob(exact.mode), exact.log_prob(exact.mode).float(), rtol=0, atol=1e-4)
    assert torch.equal(vine.mode, exact.mode)


@backends
def test_a_sentence_without_a_parse_leaves_its_batch_mates_alone(backend):
    case = make_case([3, 4, 1, 2] if backend == "triton" else [5, 5, 5, 4], 2, single_root=True)
    expected = answers(case.vine(backend))
    case.arcs[1, 2], case.root[1, 2] = -math.inf, -math.inf
    case = case.differentiable()
    found = answers(case.vine(backend))
    for name in ("log_partition", "max", "log_prob", "partial"):
        assert found[name][1] == -math.inf
    for name in ("arcs", "root", "entropy", "count", "kl"):
        assert (found[name][1] == 0).all()
    for heads in (found["mode"], found["mbr"], found["sample"], found["topk"][1]):
        assert (heads[..., 1, :] == -1).all()
    for name in ("log_partition", "arcs", "mode", "log_prob", "entropy", "mbr"):
        assert_close(found[name][[0, 2, 3]], expected[name][[0, 2, 3]])
    found["log_partition"].square().sum().backward()
    assert (case.arcs.grad[1] == 0).all()
    assert case.arcs.grad.isfinite().all()


@backends
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(
    ("name", "place"),
    [("arcs", (1, 2, 0)), ("root", (1, 4)), ("first", (1, 2, 3)), ("stop", (1, 0, 0, 0))],
)
def test_nan_in_a_sentence_shows_in_that_sentence_alone(backend, value, name, place):
    case = make_case([5] * 4, 2, valence="first")
    expected = case.vine(backend).marginals.arcs
    getattr(case, name)[place] = value
    vine = case.vine(backend)
    assert vine.log_partition.isnan().tolist() == [False, True, False, False]
    assert vine.max.isnan().tolist() == [False, True, False, False]
    assert vine.marginals.arcs[1].isnan().any()
    assert_close(vine.marginals.arcs[[0, 2, 3]], expected[[0, 2, 3]])
    for heads in (vine.mode, vine.sample()):
        assert (heads == -1).all(1).tolist() == [False, True, False, False]


@backends
def test_no_gradient_enters_through_a_forbidden_marginal(backend):
    case = make_case([6, 4], 3, forbidden=0.2).differentiable()
    torch.special.entr(case.vine(backend).marginals.arcs).sum().backward()
    assert case.arcs.grad.isfinite().all()
    assert case.arcs.grad.abs().sum() > 0


@backends
def test_root_scores_computed_from_the_arcs(backend):
    def marginals(arcs):
        return tv.VineCRF(arcs, arcs.sum(-1), single_root=False, backend=backend).marginals.arcs

    arcs = torch.randn(1, 3, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(marginals, arcs)
    assert torch.autograd.gradgradcheck(marginals, arcs, fast_mode=True)


@backends
def test_strided_inputs(backend):
    scores, root = torch.randn(3, 7, 7).transpose(1, 2), torch.randn(7).expand(3, 7)
    lengths = torch.tensor([7, 0, 2, 0, 5], dtype=torch.int32)[::2]
    found, expected = (
        answers(tv.VineCRF.from_dense(*arguments, single_root=True, backend=backend))
        for arguments in [
            (scores, root, lengths),
            (scores.contiguous(), root.contiguous(), [7, 2, 5]),
        ]
    )
    assert_close(found, expected)


@backends
def test_an_empty_batch_and_sample_shapes(backend):
    empty = tv.VineCRF(torch.zeros(0, 4, 3), torch.zeros(0, 4), single_root=True, backend=backend)
    found = answers(empty)
    assert found["log_partition"].shape == (0,)
    assert found["sample"].shape == (2, 0, 4)
    vine = make_case([4, 2], 2).vine(backend)
    for shape in [(), (0,), (2, 3)]:
        assert vine.sample(shape).shape == (*shape, 2, 4)
        assert vine.log_prob(vine.sample(shape)).shape == (*shape, 2)


@backends
def test_tied_parses_are_each_listed_once(backend):
    vine = tv.VineCRF(torch.zeros(1, 3, 5), torch.zeros(1, 3), single_root=False, backend=backend)
    scores, heads = vine.topk(13)
    assert scores[:, 0].tolist() == [0] * 12 + [-math.inf]
    assert len(heads.unique(dim=0)) == 13
    assert_close(vine.log_prob(vine.mode), torch.tensor([-math.log(12)]))


def test_changing_an_answer_or_the_lengths_changes_nothing_else():
    arcs, lengths = torch.randn(2, 6, 5, requires_grad=True), torch.tensor([6, 4])
    expected = answers(tv.VineCRF(arcs, arcs[..., 2], lengths, single_root=True))
    vine = tv.VineCRF(arcs, arcs[..., 2], lengths, single_root=True)
    lengths += 60
    for answer in (vine.mode, vine.log_partition, vine.max, vine.marginals.arcs):
        answer -= 1
    assert_close(answers(vine), expected)
    vine.marginals.arcs.clamp_(min=1e-9).log().sum().backward()
    assert arcs.grad.abs().sum() > 0


def test_a_copy_answers_for_itself():
    vine = make_case([5], 2).differentiable().vine("auto")
    expected = vine.log_partition
    assert_close(copy.deepcopy(vine).log_partition, expected)


def test_function_transforms_and_forward_mode():
    def total(arcs, backend="auto"):
        return tv.VineCRF(arcs, root, single_root=True, backend=backend).log_partition.sum()

    arcs, root = torch.randn(2, 5, 5), torch.randn(2, 5)
    marginals = tv.VineCRF(arcs, root, single_root=True).marginals.arcs
    assert_close(torch.func.grad(total)(arcs), marginals)
    assert_close(torch.func.vmap(total)(arcs[None]), total(arcs)[None])
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(arcs, torch.ones_like(arcs))
        assert_close(torch.autograd.forward_ad.unpack_dual(total(dual)).tangent, torch.tensor(8.0))
        with pytest.raises(ValueError, match="forward-mode"):
            total(dual, "cpu")


def test_kl_sees_a_forbidden_parse_however_rare():
    arcs, root = torch.zeros(1, 3000, 5), torch.zeros(1, 3000)
    arcs[..., 4] = -math.inf
    p = tv.VineCRF(arcs, root, single_root=True)
    q = tv.VineCRF(arcs, root.index_fill(1, torch.tensor(2999), -math.inf), single_root=True)
    assert kl_divergence(p, q).item() == math.inf
    assert kl_divergence(q, p).item() == pytest.approx(0)


def test_a_count_past_float64_is_infinite():
    arcs = torch.zeros(1, 700, 7)
    arcs[:, ::5, 0] = -math.inf
    assert tv.VineCRF(arcs, torch.zeros(1, 700), single_root=False).count.item() == math.inf


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.size = max([self.size, *sizes])
        return result


@pytest.mark.parametrize("backend", ["tensor", "cpu"])
def test_a_narrow_band_makes_nothing_quadratic(backend):
    case = make_case([100], 2, valence="first").differentiable()
    with LargestTensor() as largest:
        answers(case.vine(backend))["log_partition"].sum().backward()
    assert largest.size <= 100 * 20


def test_a_narrow_bound_on_dense_scores_makes_nothing_quadratic():
    scores, root = torch.randn(1, 300, 300, 2), torch.randn(1, 300, 2)
    with LargestTensor() as largest:
        vine = tv.VineCRF.from_dense(scores, root, k=2, single_root=False)
        assert vine.log_prob(vine.mode) < 0
    assert largest.size <= 300 * 20


def test_the_tensor_path_stays_on_its_device():
    def meta(*shape):
        return torch.zeros(shape, device="meta")

    vine = tv.VineCRF(
        meta(2, 5, 5, 3),
        meta(2, 5, 3),
        [5, 3],
        single_root=True,
        valence=tv.Valence(meta(2, 5, 2, 2), meta(2, 5, 5)),
        root_bigram=tv.RootBigram(meta(2, 5).long(), meta(3, 3)),
    )
    assert all(answer.is_meta for answer in tree_leaves(answers(vine)))


ARCS, ROOT = torch.zeros(2, 4, 3), torch.zeros(2, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arcs": torch.zeros(2, 4, 4)}, r"\[batch, words, 2k\+1\].*got \[2, 4, 4\]"),
        ({"arcs": torch.zeros(4, 3)}, r"\[batch, words, 2k\+1\]"),
        ({"arcs": torch.zeros(2, 0, 3)}, "at least one word"),
        ({"arcs": ARCS.long()}, "floating-point dtype, got torch.int64"),
        ({"arcs": ARCS.numpy()}, "arcs to be a tensor"),
        ({"root": torch.zeros(2, 5)}, r"root of shape \[2, 4\], got \[2, 5\]"),
        ({"arcs": torch.zeros(2, 4, 3, 2), "root": torch.zeros(2, 4, 3)}, r"\[2, 4, 2\]"),
        ({"root": ROOT.to("meta")}, "root on cpu"),
        ({"lengths": [4, 5]}, r"lengths from 1 to 4, got 5 at \[1\]"),
        ({"lengths": [0, 4]}, "lengths from 1 to 4, got 0"),
        ({"lengths": [4]}, r"lengths of shape \[2\]"),
        ({"lengths": torch.tensor([4.0, 2.0])}, "integer dtype"),
        ({"lengths": "long"}, "list of integers"),
        ({"single_root": None}, "True or False"),
        ({"backend": "gpu"}, "one of auto, tensor, cpu, triton"),
        ({"arcs": ARCS.to("meta"), "root": ROOT.to("meta"), "backend": "triton"}, "a CUDA device"),
        ({"arcs": ARCS.to("meta"), "root": ROOT.to("meta"), "backend": "cpu"}, "on the CPU"),
        ({"valence": tv.Valence(torch.zeros(2, 4, 2))}, r"stop of shape \[2, 4, 2, 2\]"),
        ({"valence": torch.zeros(2, 4, 2, 2)}, "to be a tensorvine.Valence"),
        ({"valence": tv.Valence(torch.zeros(2, 4, 2, 2), ROOT)}, r"first of shape \[2, 4, 3\]"),
        ({"root_bigram": tv.RootBigram(ROOT.long() + 2, torch.zeros(3, 3))}, "from 0 to 1, got 2"),
        ({"root_bigram": tv.RootBigram(ROOT.long(), torch.zeros(2, 3))}, r"shape \[3, 3\]"),
    ],
)
def test_wrong_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        tv.VineCRF(**{"arcs": ARCS, "root": ROOT, "single_root": True, **change})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda vine: vine.log_prob(ROOT.long() + 5), r"heads from -1 .* got 5 at \[0, 0\]"),
        (lambda vine: vine.log_prob(ROOT), "integer dtype"),
        (lambda vine: vine.log_prob(ROOT.long()[0]), r"heads of shape \[2, 4\]"),
        (lambda vine: vine.log_prob(ROOT.long(), ROOT.long()), "label axis"),
        (lambda vine: vine.mode_labels, "label axis"),
        (lambda vine: vine.topk(0), "at least 1"),
        (lambda vine: vine.topk(2.0), "an integer"),
        (lambda vine: vine.total("log"), "expected a semiring"),
        (lambda vine: vine.sample(5), r"such as \(5,\)"),
        (lambda vine: vine.from_dense(ARCS, ROOT, single_root=True), r"\[batch, words, words\]"),
        (
            lambda vine: vine.from_dense(torch.zeros(2, 4, 4), ROOT, k=-1, single_root=True),
            "k to be",
        ),
        (
            lambda vine: kl_divergence(vine, tv.VineCRF(ARCS, ROOT, [4, 3], single_root=True)),
            "same lengths",
        ),
    ],
)
def test_wrong_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(tv.VineCRF(ARCS, ROOT, single_root=True))


def test_single_root_has_no_default():
    with pytest.raises(TypeError, match="single_root"):
        tv.VineCRF(ARCS, ROOT)
