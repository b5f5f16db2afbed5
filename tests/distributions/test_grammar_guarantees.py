"""What holds for every query of `GrammarCRF`: dtypes, grad modes, untouched inputs, errors."""

import copy
import math
import pickle

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorvine as tv
from tensorvine.charts.grammar.indexes import rule_index, rule_lookups
from tests.distributions.test_vine_guarantees import LargestTensor
from tests.grammar_enumeration import PARTS
from tests.triton_support import THINNED_TRITON

backends = pytest.mark.parametrize("backend", ["tensor", "cpu", THINNED_TRITON])
RULES = [[0, 0, 1], [1, 0, 0], [1, 1, 2], [2, 0, 1], [2, 1, 2], [0, 1, 1]]
GRAMMAR = tv.Grammar(3, RULES, [[1, 0], [1, 1]], incomplete=1, unary_depth=2)


class DevicesUsed(TorchDispatchMode):
    devices = frozenset()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        leaves = tree_leaves((args, kwargs, result))
        self.devices |= {leaf.device.type for leaf in leaves if isinstance(leaf, torch.Tensor)}
        return result


def make_scores(words=5, dtype=torch.float64, scale=1):
    shapes = [(2, words, 2), (2, 6), (2,), (2,)]
    return {
        name: (scale * torch.randn(shape)).to(dtype).requires_grad_()
        for name, shape in zip(PARTS, shapes, strict=True)
    }


def make(scores, backend="auto", lengths=(5, 3), **options):
    return tv.GrammarCRF(GRAMMAR, lengths=lengths, backend=backend, **scores, **options)


def answers(layer, *, spans=True):
    torch.manual_seed(1)
    with torch.no_grad():
        inside_alone = layer.log_partition
    return {
        "inside_alone": inside_alone,
        "log_partition": layer.log_partition,
        "marginals": tuple(layer.marginals),
        "spans": layer.span_marginals if spans else 0,
        "mode": layer.mode,
        "max": layer.max,
        "log_prob": layer.log_prob(layer.mode),
        "entropy": layer.entropy(),
        "sample": layer.sample((2,)),
        "topk": tuple(layer.topk(2)),
        "count": layer.count,
        "mbr": layer.mbr,
        "kl": kl_divergence(layer, layer),
    }


@backends
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_query_works_without_gradients(backend, mode):
    scores = make_scores()
    expected = answers(make(scores, backend, max_width=3))
    with mode():
        mask = torch.ones(2, 5, 5, dtype=torch.bool)
        for given in (scores, {name: part.clone() for name, part in scores.items()}):
            found = answers(make(given, backend, max_width=3, mask=mask))
            assert_close(found, expected)
            assert not any(answer.requires_grad for answer in tree_leaves(found))


@backends
def test_a_grammar_first_used_in_inference_mode_can_still_train(backend):
    grammar, scores = copy.deepcopy(GRAMMAR), make_scores()
    with torch.inference_mode():
        answers(tv.GrammarCRF(grammar, **scores, backend=backend))
    layer = tv.GrammarCRF(grammar, **scores, backend=backend)
    layer.log_prob(layer.mode).sum().backward()
    assert scores["binary"].grad.any()


@backends
@pytest.mark.parametrize(
    "query", ["log_partition", "marginals", "span_marginals", "entropy", "max"]
)
def test_gradients(backend, query):
    def ask(*parts):
        layer = make(dict(zip(PARTS, parts, strict=True)), backend, (3, 2), max_width=2)
        return layer.entropy() if query == "entropy" else getattr(layer, query)

    parts = tuple(make_scores(3).values())
    assert torch.autograd.gradcheck(ask, parts, fast_mode=True)
    if query == "log_partition":
        assert torch.autograd.gradgradcheck(ask, parts, fast_mode=True)


@backends
def test_inputs_are_never_changed_and_are_not_watched(backend):
    scores = {name: part.detach() for name, part in make_scores().items()}
    before = copy.deepcopy(scores)
    lengths, mask = torch.tensor([5, 3]), tv.WordMask(*torch.ones(3, 2, 5, dtype=torch.bool))
    layer = make(scores, backend, lengths, mask=mask)
    lengths[:], mask.begin[:] = 99, False
    layer.mode.fill_(7)
    assert_close(answers(layer), answers(make(before, backend)))
    assert_close(scores, before, rtol=0, atol=0)
    assert not any(part.requires_grad for part in scores.values())


@backends
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_inputs_and_autocast_give_float32(backend, dtype):
    scores = make_scores(dtype=dtype)
    expected = answers(make({name: part.float() for name, part in scores.items()}, backend))
    assert expected["log_partition"].dtype == expected["marginals"][0].dtype == torch.float32
    with torch.autocast("cpu", torch.bfloat16):
        layer = make(scores, backend)
        assert_close(answers(layer), expected)
    layer.log_partition.sum().backward()
    assert scores["words"].grad.dtype == dtype


@backends
def test_large_float32_scores(backend):
    scores = make_scores(dtype=torch.float32, scale=1000)
    expected = answers(make({name: part.double() for name, part in scores.items()}, "tensor"))
    found = answers(make(scores, backend))
    for name in ("inside_alone", "log_partition", "marginals", "max", "log_prob", "entropy"):
        assert_close(found[name], expected[name], check_dtype=False, rtol=1e-6, atol=1e-5)


@backends
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("name", ["words", "binary"])
def test_a_sentence_without_a_derivation_leaves_its_batch_mate_alone(backend, value, name):
    scores = make_scores()
    expected = answers(make(scores, backend))
    with torch.no_grad():
        scores[name][0] = value
        scores["words"][1, 3:] = math.nan
    layer = make(scores, backend)
    found = answers(layer)
    for query in ("inside_alone", "log_partition", "max", "log_prob"):
        own = -math.inf if value < 0 else math.nan
        assert_close(
            found[query], torch.tensor([own, expected[query][1].item()]).double(), equal_nan=True
        )
    for nodes in (found["mode"][0], found["mbr"][0], found["sample"][:, 0], found["topk"][1][:, 0]):
        assert (nodes == -1).all()
    for ours, theirs in zip(found["marginals"], expected["marginals"], strict=True):
        assert_close(ours[1], theirs[1])
    if value < 0:
        assert found["entropy"][0] == found["count"][0] == 0
        (layer.log_partition + layer.max + layer.entropy()).sum().backward()
        assert not scores["words"].grad[0].any()
        assert all(part.grad.isfinite().all() for part in scores.values())


@backends
def test_a_forbidden_part_has_no_gradient(backend):
    scores = make_scores()
    with torch.no_grad():
        scores["words"][:, 1, 0] = scores["binary"][:, 1] = scores["unary"][1] = -math.inf
    layer = make(scores, backend)
    loss = layer.entropy() + layer.log_prob(layer.mode) + layer.marginals.binary.square().sum(1)
    loss.sum().backward()
    for part in scores.values():
        assert part.grad.isfinite().all()
        assert not part.grad[part == -math.inf].any()


@backends
def test_strided_inputs_an_empty_batch_and_no_rules(backend):
    scores = make_scores()
    strided = {name: torch.stack([part] * 2, -1)[..., 0] for name, part in scores.items()}
    assert_close(answers(make(strided, backend)), answers(make(scores, backend)))
    empty = {**scores, "words": scores["words"][:0], "binary": scores["binary"][:0]}
    found = answers(make(empty, backend, []))
    assert found["mode"].shape == (0, 27, 3)
    assert found["log_partition"].shape == found["entropy"].shape == (0,)
    options = {"binary": torch.zeros(0), "root": torch.ones(1), "backend": backend}
    bare = answers(tv.GrammarCRF(tv.Grammar(1, []), torch.ones(2, 2, 1), [1, 2], **options))
    assert bare["max"].tolist() == bare["log_partition"].tolist() == [2, -math.inf]


def test_function_transforms():
    scores = make_scores()
    found = torch.func.grad(lambda w: make({**scores, "words": w}).log_partition.sum())
    assert_close(found(scores["words"]), make(scores).marginals.words)


def test_a_grammar_can_be_pickled():
    scores = make_scores()
    expected = make(scores).log_partition
    copied = pickle.loads(pickle.dumps(GRAMMAR))
    assert_close(tv.GrammarCRF(copied, lengths=(5, 3), **scores).log_partition, expected)


@pytest.mark.parametrize("backend", ["tensor", "cpu"])
def test_a_narrow_band_makes_nothing_quadratic(backend):
    words = 120
    with LargestTensor() as largest:
        layer = make(make_scores(words), backend, (words, 7), max_width=2)
        layer.log_prob(layer.mode).sum().backward()
    assert largest.size <= 100 * words


def test_the_tensor_path_gathers_open_cells():
    def largest(mask):
        with LargestTensor() as seen:
            assert (
                make(make_scores(40), "tensor", (40, 40), mask=mask).log_partition.isfinite().all()
            )
        return seen.size

    anywhere = torch.ones(2, 40, dtype=torch.bool)
    assert (
        largest(tv.WordMask(anywhere, torch.arange(40).expand(2, 40) == 39, anywhere))
        < largest(None) / 1.4
    )


def test_the_tensor_path_stays_on_its_device():
    scores = {
        name: part.detach().to("meta").requires_grad_() for name, part in make_scores().items()
    }
    mask = tv.WordMask(*torch.ones(3, 2, 5, dtype=torch.bool)).to("meta")
    found = answers(make(scores, mask=mask, max_width=3))
    assert all(answer.is_meta for answer in tree_leaves(found))


@pytest.mark.parametrize("side", ["left", "right"])
def test_the_tensor_path_makes_nothing_on_another_device(side):
    grammar = tv.Grammar(3, [[0, 0, 1], [2, 1, 0]], [[1, 0]], incomplete=1, binarisation=side)
    shapes = [(2, 3, 2), (2, 2), (1,), (2,)]
    scores = {
        name: torch.zeros(shape, device="meta", requires_grad=True)
        for name, shape in zip(PARTS, shapes, strict=True)
    }
    cells = torch.ones(2, 3, 3, dtype=torch.bool, device="meta")
    mask = cells if side == "left" else tv.WordMask(*cells.unbind(1))
    layer = tv.GrammarCRF(grammar, lengths=[3, 2], **scores, mask=mask, max_width=2)
    # The grammar's indexes start on the host, once.
    for index in (rule_index, rule_lookups):
        grammar._index(index, cells.device)
    with DevicesUsed() as used:
        (layer.log_partition + layer.max + layer.marginals.root.sum(1)).sum().backward()
    assert used.devices == {"meta"}


def test_a_word_mask_equals_its_cells():
    scores, mask = make_scores(), tv.WordMask(*(torch.rand(3, 2, 5) < 0.8))
    assert_close(answers(make(scores, mask=mask)), answers(make(scores, mask=mask.cells("right"))))
    mask = tv.WordMask(*torch.tensor([[[1, 0, 0]], [[0, 0, 1]], [[0, 1, 0]]]).bool())
    assert mask.cells("left").tolist() == [[[1, 1, 2], [0, 2, 0], [0, 0, 1]]]
    assert mask.spans("right").int().tolist() == [[[1, 0, 1], [0, 1, 1], [0, 0, 1]]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"words": torch.zeros(2, 5)}, r"words of shape \[batch, words, tags\]"),
        ({"words": torch.zeros(2, 5, 3)}, "from 1 to 2 tags"),
        ({"words": torch.zeros(2, 5, 2).long()}, "floating-point dtype"),
        ({"binary": torch.zeros(5)}, r"binary of shape \[6\] or \[2, 6\]"),
        ({"unary": None}, "scores for the 2 unary rules"),
        ({"root": torch.zeros(3)}, r"root of shape \[2\] or \[2, 2\]"),
        ({"root": torch.zeros(2, device="meta")}, "root on cpu"),
        ({"lengths": [5, 6]}, "lengths from 1 to 5"),
        ({"max_width": 0}, "max_width to be None or at least 1"),
        ({"mask": torch.ones(2, 5, 5)}, "mask to be a tensor of bool or of Cell values"),
        ({"mask": torch.full((2, 5, 5), 3)}, r"0 \(closed\), 1 \(partial\) or 2"),
        ({"mask": torch.ones(2, 5).bool()}, r"mask of shape \[2, 5, 5\]"),
        ({"mask": tv.WordMask(*torch.ones(3, 2, 5).long())}, "mask.begin to be a tensor of bool"),
        ({"backend": "gpu"}, "backend to be one of"),
    ],
)
def test_wrong_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        tv.GrammarCRF(GRAMMAR, **{**make_scores(), **change})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.log_prob(torch.zeros(2, 9).long()), r"nodes of shape \[..., 2, nodes, 3\]"),
        (lambda x: x.log_prob(torch.full((2, 9, 3), 3)), "symbols below 3"),
        (lambda x: x.max_marginal(2), "threshold to be a number from 0 to 1"),
        (lambda x: kl_divergence(x, make(make_scores(), max_width=2)), "same lengths, mask and"),
        (lambda x: tv.Grammar(2, [[0, 1]]), r"integers of shape \[rules, 3\]"),
        (lambda x: tv.Grammar(2, [[0, 1, 2]]), r"symbols from 0 to 1, got \[0, 1, 2\] in row 0"),
        (lambda x: tv.Grammar(2, [[0, 0, 0], [0, 0, 0]]), "that all differ, got .* in row 1"),
        (lambda x: tv.Grammar(2, [[0, 1, 0]], incomplete=1), "as a parent or right child"),
        (lambda x: tv.Grammar(2, [], [[0, 1]], incomplete=1), "only in binary ones"),
        (lambda x: tv.Grammar(2, [], [[0, 1], [1, 0]]), "unary_depth, as the unary rules have"),
        (lambda x: tv.Grammar(2, [], binarisation="head"), "'left' or 'right'"),
    ],
)
def test_wrong_questions_and_grammars(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(make(make_scores()))


def test_unary_rules_without_a_cycle_stack_freely():
    assert tv.Grammar(4, [], [[3, 2], [2, 1], [1, 0], [3, 0]]).unary_depth == 3


def test_a_grammar_cannot_change():
    with pytest.raises(AttributeError, match="unary_depth cannot change"):
        GRAMMAR.unary_depth = 0


@backends
def test_each_log_prob_has_its_own_graph(backend):
    scores = make_scores()
    layer = make(scores, backend)
    gradients = [
        torch.autograd.grad(layer.log_prob(layer.mode).sum(), scores["words"]) for _ in "ab"
    ]
    assert_close(*gradients)


@backends
def test_nan_in_the_second_distribution_shows_in_the_divergence(backend):
    scores = make_scores()
    broken = {**scores, "words": scores["words"] * math.nan, "unary": scores["unary"] - math.inf}
    assert kl_divergence(make(scores, backend), make(broken, backend)).isnan().all()


def test_vmap():
    scores = make_scores()
    found = torch.func.vmap(lambda w: make({**scores, "words": w}).log_partition)(
        scores["words"][None]
    )
    assert_close(found[0], make(scores).log_partition)
