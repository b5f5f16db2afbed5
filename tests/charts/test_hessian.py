"""The kernels for the backward pass through marginals, against autograd on the tensor path."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tensorvine.charts.span import hessian as span_hessian
from tensorvine.charts.span import tensor as span_tensor
from tensorvine.charts.vine import hessian as vine_hessian
from tensorvine.charts.vine import tensor as vine_tensor
from tensorvine.charts.vine.cpu import planning as vine_planning
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.kernels.cpu import caching
from tests import enumeration, span_enumeration

DTYPES = [torch.float32, torch.float64]
TOLERANCES = {torch.float32: 3e-5, torch.float64: 1e-10}


pytestmark = pytest.mark.usefixtures("scratch_full_of_nan")


class Problem:
    """A chart of either kind, whose scores, upstream and results are lists of tensors."""

    def marginals(self):
        return self.plain_marginals([part.double() for part in self.parts])

    def upstream(self):
        return [torch.randn_like(part) for part in self.parts]

    def expected(self, upstream):
        parts = [part.double().detach().requires_grad_() for part in self.parts]
        given = [part.double() for part in upstream]
        found = self.plain_marginals(parts)
        return torch.autograd.grad(found, parts, given, materialize_grads=True)

    def check(self, upstream=None, scale=1):
        """By default the upstream is random, and NaN wherever the score is."""
        if upstream is None:
            pairs = zip(self.upstream(), self.parts, strict=True)
            upstream = [noise.where(part.isfinite(), math.nan) for noise, part in pairs]
        found, tolerance = self.derivatives(upstream), TOLERANCES[self.parts[0].dtype]
        for ours, theirs, part in zip(found, self.expected(upstream), self.parts, strict=True):
            assert ours.dtype == part.dtype
            assert_close(ours.double(), theirs, rtol=tolerance, atol=scale * tolerance)
            assert not ours[~part.isfinite()].any()
        return found


class Vine(Problem):
    def __init__(self, case, dtype):
        inputs = case.vine("tensor")._inputs
        self.scores, self.frame = inputs.scores(dtype), inputs.frame
        self.parts = self.scores.present()

    def plain_marginals(self, parts):
        return vine_tensor.marginals(self.scores.refill(parts), self.frame)[1].present()

    def derivatives(self, upstream):
        scores, given = self.scores.refill(self.parts), self.scores.refill(upstream)
        return vine_hessian.through_marginals(scores, self.frame, given).present()


class Span(Problem):
    def __init__(self, case, dtype):
        self.parts, self.frame = [case.scores.to(dtype)], case.crf("tensor")._frame

    def plain_marginals(self, parts):
        return [span_tensor.marginals(parts[0], self.frame)[1]]

    def derivatives(self, upstream):
        return [span_hessian.through_marginals(self.parts[0], self.frame, upstream[0])]


def vine(lengths, k, dtype=torch.float32, **options):
    return Vine(enumeration.make_case(lengths, k, **options), dtype)


def span(lengths, labels=None, dtype=torch.float32, **options):
    return Span(span_enumeration.make_case(lengths, labels, **options), dtype)


KINDS = {
    "band": lambda lengths, **options: vine(lengths, 3, single_root=True, **options),
    "matrix": lambda lengths, **options: vine(lengths, 12, dense=True, **options),
    "valence and states": lambda lengths, **options: vine(
        lengths, 4, valence="first", bigram="batched", **options
    ),
    "spans": span,
    "few spans": lambda lengths, **options: span(lengths, share=0.25, **options),
    "labels": lambda lengths, **options: span(lengths, 19, **options),
    "fixed labels": lambda lengths, **options: span(lengths, 3, required=0.2, **options),
}


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=50)
@given(case=enumeration.cases(longest=7, labels=(0, 0)))
def test_every_kind_of_vine(dtype, case):
    Vine(case, dtype).check()


@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=50)
@given(case=span_enumeration.cases())
def test_every_kind_of_span_chart(dtype, case):
    Span(case, dtype).check()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("lengths", "k", "options"),
    [
        ([17] * 17 + [16] * 14 + [2, 1], 16, {"dense": True, "single_root": True}),
        ([19, 18, 17] * 5, 7, {"valence": "first", "bigram": "shared", "scale": 10}),
        ([33, 32, 31, 30, 29, 15], 32, {"padding": 3}),
        ([70, 69, 65], 5, {"valence": "stop", "single_root": True}),
        ([300, 17], 6, {"bigram": "batched"}),
        ([20] * 5, 0, {"valence": "first", "bigram": "shared"}),
    ],
)
def test_awkward_vines(lengths, k, options, dtype):
    found = vine(lengths, k, dtype, forbidden=0.02, **options).check()
    assert found[0].any() == (k > 0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("share", [None, 0.7, 0.2])
@pytest.mark.parametrize("lengths", [[17] * 17 + [16] * 14 + [2, 1], [33, 32, 31, 15], [67, 3]])
def test_awkward_span_charts(lengths, share, dtype):
    assert span(lengths, None, dtype, share=share, forbidden=0.1, scale=3).check()[0].any()


@pytest.mark.parametrize("labels", [1, 2, 15, 16, 17, 32, 50])
@pytest.mark.parametrize("options", [{}, {"share": 0.2}, {"required": 0.1}])
def test_awkward_numbers_of_labels(labels, options):
    span([13, 12, 12, 5], labels, forbidden=0.3, scale=3, **options).check()


@pytest.mark.parametrize("share", [None, 0.1])
def test_labels_past_one_set_of_bits(share):
    span([66], 2, share=share).check()


def test_sparse_and_dense_sentences_in_one_batch():
    case = span_enumeration.make_case([30, 40, 29, 28, 35, 27], 3, share=0.1)
    case = case.map(lambda scores: scores.where(~scores.isnan(), torch.randn_like(scores)))
    case.mask[::2] = True
    Span(case, torch.float32).check()


def test_few_open_cells_with_many_splits():
    word = torch.arange(120)
    mask = (word < 70) | (word[:, None] == word) | (word[:, None] == 0)
    Span(replace(span_enumeration.make_case([120]), mask=mask[None]), torch.float32).check()


@settings(max_examples=15)
@given(
    case=st.sampled_from([0, 1, 2, 5]).flatmap(
        lambda k: enumeration.cases(45, labels=(0, 0), scale=2.0, forbidden=0.02, k=k)
    ),
    window=st.sampled_from([1, 2, 7, 16]),
)
def test_vines_built_a_window_at_a_time(case, window):
    problem = Vine(case, torch.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vine_planning, "_LARGEST_WHOLE_CELLS", 0)
        patch.setattr(vine_planning, "LARGEST_GROUP_CELLS", 0)
        patch.setattr(vine_planning, "_window_words", lambda k: window)
        problem.check([noise + 10 for noise in problem.upstream()], scale=3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-9)])
def test_a_very_long_sentence_keeps_its_precision(dtype, tolerance):
    """No arc joins two copies of the block, so each has the block's own derivatives."""
    block, copies = vine([50], 4, dtype), 5000
    upstream = [noise.abs() - 0.1 for noise in block.upstream()]

    def repeated(parts):
        return VineScores(*(part.repeat(1, copies, 1) for part in parts))

    scores = repeated(part.nan_to_num(-math.inf) + 1000 for part in block.parts)
    block.parts = [part[:, :50] for part in scores.present()]
    frame = VineFrame(torch.tensor([50 * copies]), 4, single_root=False)
    found = vine_hessian.through_marginals(scores, frame, repeated(upstream))
    expected = repeated(part.to(dtype) for part in block.expected(upstream))
    assert_close(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
def test_scores_of_size_1000(make, dtype):
    make([13, 12, 9], dtype=dtype, scale=1000).check()
    problem = make([13, 12, 9], dtype=dtype)
    problem.parts[0] += 1000
    for part in problem.parts[1:2]:
        part += 1000
    assert problem.check()[0].abs().max() > 0.05


@pytest.mark.parametrize("stand_in", [-1e9, torch.finfo(torch.float32).min])
def test_scores_masked_with_a_large_negative_number(make, stand_in):
    problem = make([13, 12, 9], forbidden=0.1)
    upstream = problem.upstream()
    expected = problem.check(upstream)
    problem.parts = [part.clamp_min(stand_in) for part in problem.parts]
    assert_close(problem.derivatives(upstream), expected)


def test_a_word_masked_throughout_leaves_a_vine_exact():
    problem = vine([13, 12, 9], 4, single_root=True)
    upstream = problem.upstream()
    for part in problem.parts:
        part[:, 3] = 0
    expected = problem.check(upstream)
    for part in problem.parts:
        part[:, 3] = -1e9
    assert_close(problem.derivatives(upstream), expected)


def test_slopes_sum_to_zero_when_every_tree_has_a_vast_score():
    problem = span([20, 19, 9])
    problem.parts[0].diagonal(1, 1, 2).sub_(1e9)
    (found,) = problem.derivatives(problem.upstream())
    assert found.abs().max() > 0.05
    assert_close(found.sum((1, 2)), torch.zeros(3), rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["band", "matrix", "spans", "few spans"])
def test_what_the_upstream_shares_costs_no_digits(kind):
    problem = KINDS[kind]([13, 12, 12, 9, 5])
    problem.check([noise + 10_000 for noise in problem.upstream()])
    constant = [torch.tensor(3.0).expand_as(part) for part in problem.parts]
    for part in problem.derivatives(constant):
        assert part.abs().max() < 1e-12


def test_the_upstream_of_a_logarithm(make):
    """It is vast for a rare part, and infinite for one that is allowed but in no parse."""
    problem = make([13, 12, 9], forbidden=0.3, scale=2)
    pairs = zip(problem.upstream(), problem.marginals(), strict=True)
    problem.check([noise / mass.float() for noise, mass in pairs], scale=10)


@pytest.mark.parametrize("rubbish", [math.nan, math.inf, -math.inf, 3e38])
def test_the_upstream_of_unused_parts_is_ignored(make, rubbish):
    problem = make([13, 12, 9, 4], forbidden=0.4)
    upstream, unused = problem.upstream(), [mass == 0 for mass in problem.marginals()]
    expected = problem.check(upstream)
    spoilt = [part.masked_fill(mask, rubbish) for part, mask in zip(upstream, unused, strict=True)]
    found = problem.derivatives(spoilt)
    assert_close(found, expected)
    assert not any(part[mask].any() for part, mask in zip(found, unused, strict=True))


def likeliest(problem, sentence):
    """The index of the sentence's likeliest part among the first kind of scores."""
    mass = problem.marginals()[0][sentence]
    return (sentence, *torch.unravel_index(mass.argmax(), mass.shape))


@pytest.mark.parametrize("lengths", [[9] * 16, [9, 9, 8]])
def test_a_sentence_with_no_parse(make, lengths):
    problem = make(lengths)
    upstream = problem.upstream()
    expected = problem.derivatives(upstream)
    for part, noise, derivatives in zip(problem.parts, upstream, expected, strict=True):
        part[1], noise[1], derivatives[1] = -math.inf, math.nan, 0
    problem.parts[0][1, 1:] = 0
    assert_close(problem.check(upstream), expected)


@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize("lengths", [[9] * 16, [9, 9, 8]])
def test_a_faulty_score_spoils_only_its_sentence(make, lengths, fault):
    problem = make(lengths, forbidden=0.05)
    upstream, used = problem.upstream(), [mass != 0 for mass in problem.marginals()]
    ignored = [part.isnan() for part in problem.parts]
    place = likeliest(problem, 1)
    problem.parts[0][place] = math.nan
    expected = problem.expected(upstream)
    problem.parts[0][place] = fault
    found = problem.derivatives(upstream)
    for ours, theirs, live, dead in zip(found, expected, used, ignored, strict=True):
        assert ours[1][live[1]].isnan().all()
        assert not ours[dead].any()
        ours[1][~live[1]] = theirs[1][~live[1]] = 0
        assert_close(ours, theirs.float(), equal_nan=True)


def test_a_faulty_upstream_spoils_only_its_sentence(make):
    problem = make([9, 9, 8], forbidden=0.05)
    upstream = problem.upstream()
    expected = problem.derivatives(upstream)
    upstream[0][likeliest(problem, 1)] = math.nan
    found = problem.derivatives(upstream)
    assert found[0][likeliest(problem, 1)].isnan()
    for ours, clean, part in zip(found, expected, problem.parts, strict=True):
        assert_close(ours[::2], clean[::2])
        assert not ours[~part.isfinite()].any()


def test_inputs_of_any_layout_stay_as_they_are(make):
    problem = make([9, 7])
    problem.parts = [part.mT.contiguous().mT.requires_grad_() for part in problem.parts]
    upstream = [noise[:1].requires_grad_().expand_as(noise) for noise in problem.upstream()]
    before = [part.detach().clone() for part in (*problem.parts, *upstream)]
    assert not any(part.requires_grad for part in problem.check(upstream))
    assert_close([*problem.parts, *upstream], before, rtol=0, atol=0, equal_nan=True)


def test_an_empty_batch(make):
    problem = make([5])
    problem.parts = [part[:0] for part in problem.parts]
    problem.frame = problem.frame._make(
        field[:0] if isinstance(field, torch.Tensor) else field for field in problem.frame
    )
    assert_close(problem.derivatives(problem.upstream()), problem.parts)


@pytest.mark.parametrize("spoil", [torch.Tensor.double, lambda part: part[:, 1:]])
def test_an_upstream_unlike_the_scores_is_refused(make, spoil):
    problem = make([5])
    with pytest.raises(ValueError, match="expected upstream to be like the scores"):
        problem.derivatives([spoil(part) for part in problem.upstream()])


def test_results_do_not_depend_on_the_threads(make, thread_count):
    problem = make([30, 29, 17] * 12)
    upstream = problem.upstream()
    thread_count(1)
    expected = problem.derivatives(upstream)
    thread_count(3)
    assert_close(problem.derivatives(upstream), expected, rtol=0, atol=0)


@pytest.mark.parametrize("chart", [vine_hessian, span_hessian])
def test_an_edit_to_borrowed_code_outdates_the_compiled_kernel(chart):
    kernel = chart.differentiate_marginals.compiled.py_func
    source = Path(kernel.__code__.co_filename)
    assert caching._sources_digest(source) in kernel.__qualname__
    steps = Path(caching.__file__).with_name("derivatives.py")
    borrowed = Path(chart.cpu.__file__).with_name("planning.py"), steps
    assert {source, *borrowed} <= caching._reachable(source)
