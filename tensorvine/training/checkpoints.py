"""An unfinished run's state: one safetensors file in its folder, which is replaced whole."""

import hashlib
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
# The checksum is the SHA-256 of the whole file, with this in its own place in the header.
_BLANK_CHECKSUM = "?" * 64


@dataclass
class Snapshot:
    """Where the descent on one objective stands."""

    progress: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)


@dataclass
class Checkpoint:
    config: dict[str, Any]
    data: dict[str, str]  # a digest of each input, such as the training sentences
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
    data = safetensors.torch.save(tensors, {"run": json.dumps(run), "sha256": _BLANK_CHECKSUM})
    before, after = _around(_BLANK_CHECKSUM, data)
    with writing(folder / CHECKPOINT) as stream:
        stream.writelines([before, hashlib.sha256(data).hexdigest().encode(), after])


def load(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    # Read here, as safetensors opens only paths that are valid UTF-8.
    with reported(path, "read"):
        data = path.read_bytes()
    damaged = UserError("the checkpoint is damaged; --overwrite starts again", path)
    try:
        tensors = safetensors.torch.load(data)
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        metadata = header["__metadata__"]
        run = json.loads(metadata["run"])
        check_version(run["format_version"], FORMAT_VERSION, "checkpoint", path)
        # The earliest checkpoints have no checksum.
        if metadata.keys() != {"run"} and not _has_checksum(metadata["sha256"], data):
            raise damaged
        stages = {
            stage: Snapshot(progress, under(f"{stage}/", tensors))
            for stage, progress in run["stages"].items()
        }
        return Checkpoint(run["config"], run["data"], run["log"], stages)
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError, UnicodeError):
        raise damaged from None


def _has_checksum(checksum: str, data: bytes) -> bool:
    before, after = _around(checksum, data)
    digest = hashlib.sha256(before)
    digest.update(_BLANK_CHECKSUM.encode())
    digest.update(after)
    return digest.hexdigest() == checksum


def _around(checksum: str, data: bytes) -> tuple[memoryview, memoryview]:
    """Return the bytes on each side of the checksum, without copying them."""
    start = data.find(f'"sha256":"{checksum}"'.encode()) + len('"sha256":"')
    return memoryview(data)[:start], memoryview(data)[start + len(checksum) :]


def remove(folder: Path) -> None:
    """Delete the checkpoint, and any file that a killed run left half written."""
    remove_half_written(folder)
    with reported(folder, "write"):
        (folder / CHECKPOINT).unlink(missing_ok=True)
