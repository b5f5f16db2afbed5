"""An unfinished run's state: one safetensors file in its folder, which is replaced whole."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from tensorvine.errors import UserError
from tensorvine.inference.folders import CHECKPOINT, check_version
from tensorvine.parsers.network.weights import under
from tensorvine.treebank.files import remove_half_written, reported, writing

FORMAT_VERSION = 1


@dataclass
class Snapshot:
    """Where the descent on one objective stands."""

    progress: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)


@dataclass
class Checkpoint:
    config: dict[str, Any]
    data: dict[str, str]  # a digest of the training sentences, and one of the dev sentences
    log: list[dict[str, Any]] = field(default_factory=list)
    stages: dict[str, Snapshot] = field(default_factory=dict)


def save(folder: Path, checkpoint: Checkpoint) -> None:
    stages = checkpoint.stages
    tensors = {
        f"{stage}/{name}": tensor.detach().cpu().contiguous()
        for stage, snapshot in stages.items()
        for name, tensor in snapshot.tensors.items()
    }
    progress = {stage: snapshot.progress for stage, snapshot in stages.items()}
    run = {**vars(checkpoint), "stages": progress, "format_version": FORMAT_VERSION}
    with reported(folder, "write"):
        folder.mkdir(parents=True, exist_ok=True)
    with writing(folder / CHECKPOINT) as stream:
        stream.write(safetensors.torch.save(tensors, {"run": json.dumps(run)}))


def load(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    # Read here, as safetensors opens only paths that are valid UTF-8.
    with reported(path, "read"):
        data = path.read_bytes()
    try:
        tensors = safetensors.torch.load(data)
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        run = json.loads(header["__metadata__"]["run"])
        check_version(run["format_version"], FORMAT_VERSION, "checkpoint", path)
        stages = {
            stage: Snapshot(progress, under(f"{stage}/", tensors))
            for stage, progress in run["stages"].items()
        }
        return Checkpoint(run["config"], run["data"], run["log"], stages)
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError):
        raise UserError("the checkpoint is damaged; --overwrite starts again", path) from None


def remove(folder: Path) -> None:
    """Delete the checkpoint, and any file that a killed run left half written."""
    remove_half_written(folder)
    with reported(folder, "write"):
        (folder / CHECKPOINT).unlink(missing_ok=True)
