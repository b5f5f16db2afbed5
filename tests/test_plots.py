import sys
from io import BytesIO

import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import tensorvine as tv
from tensorvine import plots
from tensorvine.constraints import Policies, Ratios

WORDS = ["$x^$", "costs", "\x00", "5", "$"]
MASK = tv.WordMask(*torch.ones(3, 1, 4, dtype=torch.bool))


@pytest.fixture(autouse=True)
def _no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def dense_vine(k=None, words=4, labels=()):
    scores, root = torch.randn(2, words, words, *labels), torch.randn(2, words, *labels)
    lengths = [words, min(words, 5)]
    return tv.VineCRF.from_dense(
        scores.requires_grad_(), root, lengths, k=k, single_root=True, backend="tensor"
    )


@pytest.mark.parametrize(("k", "words", "labels"), [(2, 7, ()), (None, 7, (3,)), (1, 20, ())])
def test_the_band_holds_each_heads_probability(k, words, labels):
    vine = dense_vine(k, words, labels)
    ax = plots.band(vine, WORDS, sentence=1)
    shown, k = ax.images[0].get_array(), k or 4
    arcs, root = (part[1].sum(-1) if labels else part[1] for part in vine.marginals)
    assert shown.shape == (2 * k + 3, 5)
    for word in range(5):
        assert shown[-1, word] == pytest.approx(root[word].item())
        assert shown[:, word].sum() == pytest.approx(1, abs=1e-5)
        for head in set(range(max(0, word - k), min(5, word + k + 1))) - {word}:
            assert shown[k + head - word, word] == pytest.approx(arcs[head, word].item())
    assert [label.get_text() for label in ax.get_xticklabels()][:3] == ["$x^$", "costs", r"\x00"]
    ax.figure.savefig(BytesIO(), dpi=30)


@pytest.mark.parametrize("length", [1, 6])
def test_a_band_given_as_a_band_on_the_callers_axes(length):
    arcs, root = torch.randn(1, 6, 5), torch.randn(1, 6)
    vine = tv.VineCRF(arcs, root, [length], single_root=False, backend="tensor")
    ax = Figure().subplots()
    assert plots.band(vine, ax=ax) is ax
    assert ax.images[0].get_array().sum(0).tolist() == pytest.approx([1] * length, abs=1e-5)


@pytest.mark.parametrize("side", ["left", "right"])
def test_the_chart_shows_each_cell_of_a_policys_mask(side):
    mask = Policies(ghp=0, unary=0).mask(Ratios(*torch.randn(3, 2, 7), torch.tensor([7, 5])), side)
    cells = mask.cells(side)[1, :5, :5]
    for given in mask, mask.cells(side):
        ax = plots.chart(given, WORDS, binarisation=side, sentence=1)
        (mesh,) = ax.collections
        assert mesh.get_array().count() == 15
        assert mesh.get_array().filled(0).tolist() == cells.tolist()
        # The cell of words 2 to 4 stands over word 3, at a height of 3.
        assert mesh.get_coordinates()[1:3, 3:5].mean((0, 1)).tolist() == [3, 3]
        opened, partial = int((cells == 2).sum()), int((cells == 1).sum())
        assert [text.get_text() for text in ax.get_legend().get_texts()] == [
            f"open: {opened}",
            f"partly open: {partial}",
            f"closed: {15 - opened - partial}",
        ]
    ax.figure.savefig(BytesIO(), dpi=30)


def test_a_mask_of_bool_is_open_or_closed():
    ax = plots.chart(torch.tensor([[[True, False], [True, True]]]))
    assert ax.collections[0].get_array().tolist() == [[2, 0], [None, 2]]


@pytest.mark.parametrize(
    ("plot", "problem"),
    [
        (lambda: plots.band(torch.zeros(1, 3, 3)), "expected a VineCRF"),
        (lambda: plots.band(dense_vine(), sentence=2), "from 0 to 1, got 2"),
        (lambda: plots.band(dense_vine(), ["a"]), "4 words, got 1"),
        (lambda: plots.band(dense_vine(), "four"), "got a string"),
        (lambda: plots.chart(MASK), "needs its binarisation"),
        (lambda: plots.chart(MASK, WORDS, binarisation="left"), "1 to 4 words, got 5"),
        (lambda: plots.chart(torch.ones(3, 3)), r"\[batch, words, words\]"),
        (lambda: plots.chart(torch.ones(1, 3, 3)), "of bool"),
        (lambda: plots.chart(torch.full((1, 3, 3), 3)), "of bool"),
        (lambda: plots.chart(torch.ones(1, 1, 1).expand(1, 2001, 2001)), "1 to 2000 words"),
    ],
)
def test_wrong_arguments(plot, problem):
    with pytest.raises(ValueError, match=problem):
        plot()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    for plot in lambda: plots.band(dense_vine()), lambda: plots.chart(MASK, binarisation="left"):
        with pytest.raises(tv.UserError, match=r'pip install "\.\[plots\]"'):
            plot()
