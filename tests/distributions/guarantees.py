"""The suite that holds every layer to the guarantees in docs/reference/layers.md.

A layer's test class subclasses `Guarantees`, and says how to build its examples.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.triton_support import THINNED_TRITON

backends = pytest.mark.parametrize("backend", ["tensor", "cpu", THINNED_TRITON])

TOTALS = ("inside alone", "log_partition", "max", "log_prob", "partial")
TREES = ("mode", "mbr", "sample", "top trees")


@dataclass
class Example:
    """A layer's arguments by name. The first is its main scores, which have a batch axis."""

    build: Callable
    arguments: dict

    def layer(self, backend="auto", **changes):
        return self.build(**self.arguments | changes, backend=backend)

    @property
    def name(self):
        return next(iter(self.arguments))

    @property
    def main(self):
        return self.arguments[self.name]

    @property
    def scores(self):
        given = self.arguments.items()
        return {
            name: part for name, part in given if torch.is_tensor(part) and part.is_floating_point()
        }

    def changed(self, **changes):
        return Example(self.build, self.arguments | changes)

    def map(self, function):
        """Apply a function to the scores."""
        return self.changed(**{name: function(part) for name, part in self.scores.items()})

    def map_all(self, function):
        """Apply a function to every tensor, including masks and tags."""
        return self.changed(**tree_map_only(torch.Tensor, function, self.arguments))

    def differentiable(self):
        return self.map(lambda part: part.detach().clone().requires_grad_())

    def gradients(self, loss):
        found = torch.autograd.grad(
            loss.sum(), list(self.scores.values()), retain_graph=True, materialize_grads=True
        )
        return dict(zip(self.scores, found, strict=True))


def main_marginals(layer):
    return tree_leaves(layer.marginals)[0]


def transposed(tensor):
    return tensor.transpose(0, -1).contiguous().transpose(0, -1)


def with_gaps(tensor):
    return torch.stack([tensor] * 2, -1)[..., 0]


class Guarantees:
    # The values of each test argument with one of these names:
    #   options       keywords for `example`, for each kind of problem, with the richest last
    #   wide_options  the same, for long sentences
    #   meta_options  the same, for the meta device, which is slow
    #   dead_end      (options, [(name, place)]): -inf at these places leaves sentence 1 no tree
    #   fault         (options, name, place): a score that the chart of sentence 1 reads
    #   query         the names of the differentiable queries
    cases: ClassVar[dict[str, list]]
    # Whether two trees can use the very same parts, and so tie whatever the scores are.
    always_ties = False
    # Sentences this short have few enough trees for `topk` to list them all.
    listable_lengths = (3, 2)

    def example(self, lengths, *, scale=1, forbidden=0, **options):
        """Return an `Example` in float64, with NaN in all that the layer must ignore."""
        raise NotImplementedError

    def tree_shape(self, words):
        raise NotImplementedError

    def tied(self, backend):
        """Return a layer over one sentence whose scores are all 0, and its number of trees."""
        raise NotImplementedError

    def own_answers(self, layer):
        """Answer the queries that not every layer has. "partial" is a partial tree's log_prob."""
        return {}

    def spoil(self, example, name, place, value):
        example.arguments[name][place] = value

    def pytest_generate_tests(self, metafunc):
        for name, values in self.cases.items():
            if name in metafunc.fixturenames:
                metafunc.parametrize(name, values)

    def answers(self, layer):
        torch.manual_seed(1)
        with torch.no_grad():
            found = {"inside alone": layer.log_partition}
        names = ("log_partition", "mode", "max", "count", "mbr")
        found |= {name: getattr(layer, name) for name in names}
        found["top scores"], found["top trees"] = layer.topk(2)
        found |= {
            "marginals": tree_leaves(layer.marginals),
            "log_prob": layer.log_prob(layer.mode),
            "entropy": layer.entropy(),
            "sample": layer.sample((2,)),
            "kl": kl_divergence(layer, layer),
        }
        return found | self.own_answers(layer)

    # Grad modes

    @backends
    @pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
    def test_every_query_works_without_gradients(self, backend, options, mode):
        example = self.example([7, 3], **options).differentiable()
        expected = self.answers(example.layer(backend))
        with mode():
            made_here = [example.layer(backend), example.map_all(torch.clone).layer(backend)]
            for found in map(self.answers, made_here):
                assert_close(found, expected)
                assert not any(answer.requires_grad for answer in tree_leaves(found))
        # A layer made in that mode can still be trained.
        found = self.answers(made_here[0])
        names = found.keys() & {"log_prob", "partial", "entropy", "max"}
        sum(found[name].sum() for name in sorted(names)).backward()
        assert example.main.grad.isfinite().all()

    @backends
    def test_an_answer_from_no_grad_is_not_reused_for_training(self, backend):
        example = self.example([5]).differentiable()
        layer = example.layer(backend)
        with torch.no_grad():
            assert not layer.log_partition.requires_grad
        layer.log_partition.sum().backward()
        assert_close(example.main.grad, main_marginals(layer))

    @backends
    def test_gradients(self, backend, query):
        def ask(*parts):
            layer = example.layer(backend, **dict(zip(example.scores, parts, strict=True)))
            return layer.entropy() if query == "entropy" else getattr(layer, query)

        example = self.example([3, 2], **self.cases["options"][-1])
        example = example.map(torch.nan_to_num).differentiable()
        parts = tuple(example.scores.values())
        assert torch.autograd.gradcheck(ask, parts, fast_mode=True)
        if query == "log_partition":
            assert torch.autograd.gradgradcheck(ask, parts, fast_mode=True)

    @backends
    def test_a_graph_can_be_used_twice_and_each_log_prob_has_its_own(self, backend, options):
        example = self.example([6, 4], **options).differentiable()
        layer = example.layer(backend)
        loss = layer.log_prob(layer.mode)
        expected = example.gradients(loss)
        assert_close(example.gradients(loss), expected)
        for _ in range(2):
            (found,) = torch.autograd.grad(layer.log_prob(layer.mode).sum(), example.main)
            assert_close(found, expected[example.name])

    def test_function_transforms_and_forward_mode(self):
        def totals(scores, backend="auto"):
            return example.layer(backend, **{example.name: scores}).log_partition

        example = self.example([5, 3])
        scores, marginals = example.main, main_marginals(example.layer())
        assert_close(torch.func.grad(lambda scores: totals(scores).sum())(scores), marginals)
        assert_close(torch.func.vmap(totals)(scores[None]), totals(scores)[None])
        with torch.autograd.forward_ad.dual_level():
            tangent = torch.randn_like(scores)
            dual = torch.autograd.forward_ad.make_dual(scores, tangent)
            found = torch.autograd.forward_ad.unpack_dual(totals(dual)).tangent
            assert_close(found, (marginals * tangent).flatten(1).sum(1))
            with pytest.raises(ValueError, match="forward-mode"):
                totals(dual, "cpu")

    # Inputs and answers stay apart

    @backends
    def test_inputs_are_never_changed(self, backend, options):
        example = self.example([6, 3], forbidden=0.1, **options)
        before = copy.deepcopy(example.arguments)
        found = self.answers(example.layer(backend))
        assert_close(example.arguments, before, rtol=0, atol=0, equal_nan=True)
        assert not any(part.requires_grad for part in tree_leaves([example.scores, found]))

    @backends
    def test_changing_an_answer_or_an_argument_changes_nothing_else(self, backend, options):
        example = self.example([6, 4], **options).changed(lengths=torch.tensor([6, 4]))
        example = example.differentiable()
        expected, layer = self.answers(example.layer(backend)), example.layer(backend)
        for part in tree_leaves(example.arguments):
            if torch.is_tensor(part) and not part.is_floating_point():
                part.fill_(False if part.dtype == torch.bool else 66)
        for answer in (
            layer.mode,
            layer.mbr,
            layer.log_partition,
            layer.max,
            main_marginals(layer),
        ):
            answer -= 1
        assert_close(self.answers(layer), expected)
        assert_close(self.answers(copy.deepcopy(layer)), expected)
        main_marginals(layer).clamp_(min=1e-9).log().sum().backward()
        assert example.main.grad.abs().sum() > 0 or (layer.count == 1).all()

    # Dtypes, sizes and layouts

    @backends
    @pytest.mark.parametrize(
        ("dtype", "autocast"),
        [(torch.float16, torch.bfloat16), (torch.float16,) * 2, (torch.bfloat16,) * 2],
    )
    def test_half_inputs_and_autocast_give_float32(self, backend, options, dtype, autocast):
        lengths = [5, 3] if backend == "triton" else [12, 7]
        example = self.example(lengths, scale=5, **options).map(lambda part: part.to(dtype))
        expected = self.answers(example.map(torch.Tensor.float).layer(backend))
        example = example.differentiable()
        with torch.autocast("cpu", dtype=autocast):
            found = self.answers(example.layer(backend))
            inside = example.gradients(found["log_partition"])
        assert_close(found, expected, rtol=0, atol=0)
        assert found["log_partition"].dtype == found["marginals"][0].dtype == torch.float32
        for gradients in (inside, example.gradients(found["log_partition"])):
            assert_close(gradients[example.name], expected["marginals"][0].to(dtype))

    @backends
    @pytest.mark.parametrize(("scale", "shift"), [(10, 0), (1, 1000), (1, -1000), (1000, 0)])
    def test_large_float32_scores(self, backend, wide_options, scale, shift):
        example = self.example(
            [14] if backend == "triton" else [60, 33], scale=scale, **wide_options
        )
        example = example.map(lambda part: (part + shift).float())
        layer, exact = example.layer(backend), example.map(torch.Tensor.double).layer("tensor")
        assert_close(layer.log_partition, exact.log_partition.float(), rtol=1e-6, atol=0)
        assert_close(main_marginals(layer), main_marginals(exact).float(), rtol=1e-4, atol=1e-6)
        assert_close(layer.entropy(), exact.entropy().float(), rtol=1e-5, atol=1e-6)
        best = exact.log_prob(exact.mode)
        assert_close(layer.log_prob(exact.mode), best.float(), rtol=0, atol=1e-4)
        if self.always_ties:
            assert_close(exact.log_prob(layer.mode), best)
        else:
            assert torch.equal(layer.mode, exact.mode)

    @backends
    def test_minus_1e9_acts_like_minus_infinity(self, backend, options):
        example = self.example([8, 4], forbidden=0.1, **options).map(torch.Tensor.float)
        expected = example.layer(backend).log_partition
        found = example.map(lambda part: part.clamp_min(-1e9)).layer(backend).log_partition
        assert expected.isfinite().any()
        assert_close(found[expected.isfinite()], expected[expected.isfinite()])

    @backends
    @pytest.mark.parametrize("huge", [-1e9, -1e30, torch.finfo(torch.float32).min, 1e30])
    def test_huge_scores_keep_entropy_and_log_prob_in_range(self, backend, options, huge):
        example = self.example([5, 4, 1, 3, 2, 5], **options).map(torch.Tensor.float)
        shares = torch.tensor([0.2, 0.5, 1, 0.9, 0.5, 1])
        chosen = (torch.rand(example.main.shape).movedim(0, -1) < shares).movedim(-1, 0)
        example = example.changed(**{example.name: example.main.masked_fill(chosen, huge)})
        layer, plain = example.layer(backend), self.example([5, 4, 1, 3, 2, 5], **options)
        entropy, most = layer.entropy(), layer.count.log().clamp_min(0)
        assert ((entropy >= 0) & (entropy <= most + 1e-5)).all(), (entropy, most)
        for trees in layer.mode, layer.sample((3,)), plain.layer(backend).mode:
            assert (layer.log_prob(trees) <= 0).all()
        assert (kl_divergence(layer, layer).abs() < 1e-3).all()

    @backends
    @pytest.mark.parametrize("strided", [with_gaps, transposed])
    def test_strided_inputs(self, backend, options, strided):
        example = self.example([7, 2, 5], **options).differentiable()
        lengths = torch.tensor([7, 0, 2, 0, 5], dtype=torch.int32)[::2]
        layer = example.map_all(strided).layer(backend, lengths=lengths)
        expected = example.layer(backend)
        assert_close(self.answers(layer), self.answers(expected))
        losses = layer.log_prob(strided(layer.mode.int())), expected.log_prob(layer.mode)
        assert_close(*map(example.gradients, losses))

    @backends
    def test_an_empty_batch(self, backend, options):
        # No other first axis is as long as this batch.
        example = self.example([4] * 5, **options).changed(lengths=[])
        example = example.map_all(lambda part: part[:0] if len(part) == 5 else part)
        example = example.differentiable()
        found = self.answers(example.layer(backend))
        assert found["log_partition"].shape == found["entropy"].shape == (0,)
        assert found["mode"].shape == (0, *self.tree_shape(4))
        assert found["sample"].shape == (2, 0, *self.tree_shape(4))
        found["log_prob"].sum().backward()
        assert found["marginals"][0].shape == example.main.grad.shape == example.main.shape

    @backends
    def test_sample_shapes(self, backend, options):
        layer = self.example([4, 2], **options).layer(backend)
        for shape in [(), (0,), (2, 3)]:
            assert layer.sample(shape).shape == (*shape, 2, *self.tree_shape(4))
            assert layer.log_prob(layer.sample(shape)).shape == (*shape, 2)

    def test_the_tensor_path_stays_on_its_device(self, meta_options):
        example = self.example([5, 3], **meta_options).map_all(lambda part: part.to("meta"))
        for given in (example, example.differentiable()):
            assert all(answer.is_meta for answer in tree_leaves(self.answers(given.layer())))

    # Forbidden parts, NaN and ties

    @backends
    def test_a_sentence_without_a_tree_leaves_its_batch_mates_alone(self, backend, dead_end):
        (options, places), mates = dead_end, [0, 2, 3]
        example = self.example([3, 4, 1, 2] if backend == "triton" else [9, 9, 9, 4], **options)
        expected = self.answers(example.layer(backend))
        for name, place in places:
            example.arguments[name][place] = -math.inf
        example = example.differentiable()
        found = self.answers(example.layer(backend))
        totals = [name for name in TOTALS if name in found]
        assert all(found[name][1] == -math.inf for name in totals)
        for zero in (*found["marginals"], found["entropy"], found["count"], found["kl"]):
            assert not zero[1].any()
        assert self.sentences_without_trees(found) == [[False, True, False, False]] * len(TREES)
        for name in (*totals, "marginals", "mode", "entropy", "mbr"):
            assert_close(
                *tree_map_only(torch.Tensor, lambda x: x[mates], (found[name], expected[name]))
            )
        terms = tree_leaves([found[name] for name in (*totals, "entropy", "marginals")])
        # Squares make the upstream gradient of that sentence infinite.
        for power in (1, 2):
            gradients = example.gradients(sum(term.pow(power).sum() for term in terms))
            assert not gradients[example.name][1].any()
            assert all(part.isfinite().all() for part in gradients.values())

    def sentences_without_trees(self, found):
        """For each query that returns trees, mark the sentences that got nothing but -1."""
        shape = found["mode"].shape
        empty = ((found[name] == -1).view(-1, *shape).transpose(0, 1) for name in TREES)
        return [marks.flatten(1).all(1).tolist() for marks in empty]

    @backends
    @pytest.mark.parametrize("value", [math.nan, math.inf])
    def test_nan_in_a_sentence_shows_in_that_sentence_alone(self, backend, fault, value):
        options, name, place = fault
        example = self.example([2, 8, 1, 3] if backend == "triton" else [12] * 4, **options)
        expected = self.answers(example.layer(backend))
        self.spoil(example, name, place, value)
        layer, alone, mates = example.layer(backend), [False, True, False, False], [0, 2, 3]
        found = self.answers(layer)
        found["gold"], expected["gold"] = layer.log_prob(expected["mode"]), expected["log_prob"]
        for name in found.keys() & {*TOTALS, "gold", "entropy"}:
            assert found[name].isnan().tolist() == alone
            assert_close(found[name][mates], expected[name][mates])
        assert found["marginals"][0].isnan().flatten(1).any(1).tolist() == alone
        for ours, theirs in zip(found["marginals"], expected["marginals"], strict=True):
            assert_close(ours[mates], theirs[mates])
        assert self.sentences_without_trees(found) == [alone] * len(TREES)

    @backends
    def test_nan_in_the_second_distribution_shows_in_the_divergence(self, backend):
        example = self.example([5, 3])
        broken = example.map(lambda part: part - math.inf)
        broken.main[1] = math.nan
        found = kl_divergence(example.layer(backend), broken.layer(backend))
        assert_close(found, found.new_tensor([math.inf, math.nan]), equal_nan=True)

    @backends
    def test_no_gradient_enters_through_a_forbidden_part(self, backend, options):
        example = self.example([8, 4], forbidden=0.2, **options).differentiable()
        layer = example.layer(backend)
        # The slope of this loss is infinite at a marginal of 0.
        steep = torch.special.entr(main_marginals(layer))
        squares = sum(part.square().sum() for part in tree_leaves(layer.marginals))
        for loss in (steep, layer.entropy() + layer.log_prob(layer.mode) + squares):
            for name, gradient in example.gradients(loss).items():
                assert gradient.isfinite().all()
                assert not gradient[~example.scores[name].isfinite()].any()
        assert example.gradients(steep)[example.name].any() or (layer.count == 1).all()

    @backends
    def test_tied_trees_are_each_listed_once(self, backend):
        layer, count = self.tied(backend)
        scores, trees = layer.topk(count + 1)
        assert scores[:, 0].tolist() == [0] * count + [-math.inf]
        assert len(trees.unique(dim=0)) == count + 1
        assert_close(layer.log_prob(layer.mode), torch.tensor([-math.log(count)]))

    @backends
    def test_cross_entropy_is_the_expected_negative_log_prob(self, backend):
        p = self.example(self.listable_lengths)
        p, q = p.layer(backend), p.map(lambda part: part + torch.randn_like(part)).layer(backend)
        scores, trees = p.topk(int(p.count.max()))
        terms = scores.softmax(0) * q.log_prob(trees).where(scores.isfinite(), 0)
        assert_close(p.cross_entropy(q), -terms.sum(0))

    # Errors

    @pytest.mark.parametrize(
        ("ask", "message"),
        [
            (lambda x: x.map(torch.Tensor.long).layer(), "floating-point dtype, got torch.int64"),
            (lambda x: x.map(torch.Tensor.numpy).layer(), "expected {name} to be a tensor"),
            (lambda x: x.layer(lengths=[4, 5]), r"lengths from 1 to 4, got 5 at \[1\]"),
            (lambda x: x.layer(lengths=[0, 4]), "lengths from 1 to 4, got 0"),
            (lambda x: x.layer(lengths=[4]), r"lengths of shape \[2\]"),
            (lambda x: x.layer(lengths=torch.tensor([4.0, 2.0])), "integer dtype"),
            (lambda x: x.layer(lengths="long"), "list of integers"),
            (lambda x: x.layer("gpu"), "backend to be one of auto, tensor, cpu, triton"),
            (lambda x: x.map(lambda part: part.to("meta")).layer("triton"), "a CUDA device"),
            (lambda x: x.map(lambda part: part.to("meta")).layer("cpu"), "on the CPU"),
            (lambda x: x.layer().log_prob(x.layer().mode.float()), "integer dtype"),
            (lambda x: x.layer().topk(0), "at least 1"),
            (lambda x: x.layer().topk(2.0), "an integer"),
            (lambda x: x.layer().sample(5), r"such as \(5,\)"),
            (lambda x: x.layer().total("log"), "expected a semiring"),
            (lambda x: x.layer().total("log", x.main), "other to be a {layer}, got Tensor"),
            (lambda x: x.layer().cross_entropy(x.main), "other to be a {layer}, got Tensor"),
            (lambda x: kl_divergence(x.layer(), x.layer(lengths=[4, 3])), "same lengths"),
        ],
    )
    def test_the_errors_of_every_layer(self, ask, message):
        example = self.example([4, 4])
        message = message.format(name=example.name, layer=type(example.layer()).__name__)
        with pytest.raises(ValueError, match=message):
            ask(example)
