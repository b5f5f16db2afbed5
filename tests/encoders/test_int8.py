import pytest
import torch
from torch import nn

from tensorvine.encoders.int8 import modules, speed_up
from tensorvine.encoders.recurrent import BiLSTM

pytestmark = pytest.mark.skipif(not modules.supported(seven_bits=True), reason="needs AVX2")


def rounded(rows, largest=127):
    scale = rows.abs().amax(-1, keepdim=True).clamp_min(1e-20) / largest
    return (rows / scale).round() * scale


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("rows", "depth", "columns"), [(0, 16, 3), (1, 16, 1), (7, 48, 65), (301, 320, 384)]
)
@torch.no_grad()
def test_a_linear_map_is_exact_for_rounded_numbers(rows, depth, columns, threads, thread_count):
    thread_count(threads)
    linear, given = nn.Linear(depth, columns), torch.randn(rows, 2, 2 * depth)[..., :depth]
    given[:1, 0] = 0
    given[:1, 1] = -given[:1, 1].abs()
    given = rounded(given * torch.logspace(-3, 3, rows)[:, None, None])
    weight = rounded(linear.weight, modules.largest_weight())
    expected = given.double() @ weight.double().T + linear.bias
    error = (modules.Int8Linear(linear)(given) - expected).abs()
    assert error.shape == (rows, 2, columns)
    assert (error <= 1e-5 * (1 + given.abs().amax(-1, keepdim=True))).all()


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("residual", [False, True])
@pytest.mark.parametrize(("size", "hidden", "layers"), [(16, 16, 1), (128, 32, 2), (32, 48, 3)])
@torch.no_grad()
def test_the_lstm_follows_torch_s(size, hidden, layers, residual, threads, thread_count):
    thread_count(threads)
    context = BiLSTM(size, hidden, layers, 0.2, fast=False, residual=residual).eval()
    lengths = torch.tensor([5, 1, 31, 2, 9, 9, 30, 3, 17, 1, 1, 8, 31])
    inside = (torch.arange(31) < lengths[:, None])[..., None]
    vectors = torch.randn(13, 31, size)
    fast = modules.Int8BiLSTM(context)
    found, expected = fast(vectors.where(inside, torch.nan), lengths), context(vectors, lengths)
    assert (found - expected * inside).abs().max() < 0.03 * expected.abs().max()
    assert torch.equal(fast(vectors[4:5, :9], lengths[4:5])[0], found[4, :9])


@torch.no_grad()
def test_gates_that_saturate_stay_in_range():
    context = BiLSTM(16, 16, 1, 0, fast=False).eval()
    for name, part in context.named_parameters():
        part.copy_(50 * part.sign() if "bias_ih" in name else part)
    vectors, lengths = torch.randn(1, 200, 16), torch.tensor([200])
    found = modules.Int8BiLSTM(context)(vectors, lengths)
    torch.testing.assert_close(found, context(vectors, lengths), atol=1e-3, rtol=0)


def test_only_layers_of_a_size_that_fits_are_swapped():
    lstms = (BiLSTM(16, hidden, 1, 0, fast=True) for hidden in (16, 20))
    network = nn.Sequential(nn.Linear(32, 5), nn.Sequential(nn.Linear(5, 32), *lstms))
    speed_up(network)
    assert isinstance(network[0], modules.Int8Linear) == modules.supported()
    speed_up(network, seven_bits=True)
    kinds = [type(part) for part in (network[0], *network[1])]
    assert kinds == [modules.Int8Linear, nn.Linear, modules.Int8BiLSTM, BiLSTM]
