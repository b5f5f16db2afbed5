"""The `meta` device stands in for a GPU, to catch tensors that are made in the wrong place."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorvine as tv
from tensorvine.constraints import BoundaryTagger, Masker, Policies
from tensorvine.inference.configs import make_config
from tensorvine.parsers import learner_class
from tests.conftest import SAMPLE

META = torch.device("meta")


class OneDevice(TorchDispatchMode):
    """Stricter than `meta` itself, some of whose operations take tensors from anywhere."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
        if function is not torch.ops.aten.copy_.default:
            assert len({tensor.device for tensor in tensors if tensor.dim()}) <= 1, function
        return function(*arguments, **options or {})


def leaf(*shape):
    return torch.zeros(shape, device=META, requires_grad=True)


def test_the_check_sees_an_index_from_elsewhere():
    with OneDevice(), pytest.raises(AssertionError):
        leaf(3)[torch.tensor([0, 1])]


@pytest.mark.parametrize(
    "build",
    [
        lambda: tv.VineCRF(leaf(2, 40, 3), leaf(2, 40), [40, 3], single_root=True),
        lambda: tv.VineCRF.from_dense(leaf(2, 3, 3, 2), leaf(2, 3), single_root=False),
        lambda: tv.SpanCRF(leaf(2, 3, 3, 2), [3, 2], mask=leaf(2, 3, 3) > 0),
    ],
    ids=["vine in blocks", "dense vine", "spans"],
)
def test_a_loss_on_a_layer(build):
    with OneDevice():
        layer = build()
        loss = layer.log_prob(layer.mode) + layer.entropy()
        loss.sum().backward()
    assert loss.is_meta


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_taggers_masks(order):
    tagger = BoundaryTagger(order=order, hidden=4, layers=1, buckets=16).to(META).eval()
    policies = Policies(ghp=1, hp=0.9, quad=2, linear=2, unary=0)
    with OneDevice():
        mask = Masker(tagger, policies, "left")([["Grapes", "ripen", "."], ["Hi"]])
        parts = [*mask, mask.spans("left")]
    assert all(part.is_meta for part in parts)


@pytest.mark.parametrize(
    ("kind", "stage", "keys"),
    [
        ("neural", "parser", {"embedding": 4}),
        ("neural", "tokenizer", {}),
        ("spans", "parser", {"embedding": 4}),
        ("pcfg", "tagger", {"buckets": 16}),
        ("pcfg", "tagger", {"buckets": 16, "tagger_order": 2}),
    ],
)
def test_a_training_step(kind, stage, keys):
    config = make_config({"model": kind, "hidden": 4, "layers": 1, **keys}, "test")
    learner = learner_class(kind)(config, META)
    read, suffix = (tv.read_conllu, "conllu") if kind == "neural" else (tv.read_brackets, "ptb")
    learner.learn(list(read(SAMPLE / f"train.{suffix}")))
    objective = learner.objectives()[stage]()
    sizes = objective.draw_epoch()
    with OneDevice():
        objective(sorted(range(len(sizes)), key=sizes.__getitem__)[:2]).backward()
    assert all(part.grad.is_meta for part in objective.parameters())


@pytest.mark.parametrize("command", ["train", "evaluate", "parse"])
@pytest.mark.parametrize("device", ["cuda:99", "mps:9", "tpu"])
def test_a_device_that_is_absent_is_named(command, device, run, model, tmp_path):
    gold = SAMPLE / "dev.conllu"
    training = ["vine", "--train", gold, "--out", tmp_path / "new"]
    done = run(
        command, *(training if command == "train" else [gold, "--model", model]), "--device", device
    )
    assert (done.status, done.err.count("\n"), repr(device) in done.err) == (2, 1, True)
