"""Model folders: `config.json`, safetensors weights, and vocabularies as JSON.

The data files are named after their content, and `config.json`, which names them, is replaced last.
So a folder always holds one whole model, and damage to a data file shows.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import safetensors.torch

from tensorvine.errors import UserError
from tensorvine.inference import migrations
from tensorvine.parsers.base import State
from tensorvine.parsers.config import Config
from tensorvine.treebank.files import read_text, reported, writing

FORMAT_VERSION = 1
MANIFEST, CHECKPOINT = "config.json", "checkpoint.safetensors"
_SUFFIXES = {"weights": "safetensors", "vocabularies": "json"}
_DATA_FILE = re.compile(r"weights-[0-9a-f]{16}\.safetensors|vocabularies-[0-9a-f]{16}\.json")


def save(folder: Path, config: Config, state: State) -> None:
    contents = {
        "weights": safetensors.torch.save(state.weights),
        "vocabularies": _json(state.vocabularies),
    }
    names = {part: _file_name(part, content) for part, content in contents.items()}
    manifest = {"format_version": FORMAT_VERSION, "config": config.to_save(), "files": names}
    with reported(folder, "write"):
        folder.mkdir(parents=True, exist_ok=True)
        files = [(names[part], content) for part, content in contents.items()]
        for name, content in [*files, (MANIFEST, _json(manifest))]:
            with writing(folder / name) as stream:
                stream.write(content)
        for path in folder.iterdir():
            if _DATA_FILE.fullmatch(path.name) and path.name not in names.values():
                path.unlink()


def has_model_data(folder: Path) -> bool:
    """Tell whether a model was saved here, even if its `config.json` is damaged."""
    return any(_DATA_FILE.fullmatch(path.name) for path in folder.iterdir())


def check_spares_models(output: Path) -> None:
    """Refuse to write a command's output over one of a model's own files."""
    is_manifest = output.name == MANIFEST and output.is_file() and has_model_data(output.parent)
    if is_manifest or _DATA_FILE.fullmatch(output.name):
        raise UserError("this is one of a model's files; write elsewhere", output)


def saved_keys(folder: Path) -> dict[str, Any]:
    """Return the config as it was saved, before any migration."""
    return _manifest(folder)["config"]


def saved_config(folder: Path) -> Config:
    return migrations.migrated_config(saved_keys(folder), folder / MANIFEST)


def saved_state(folder: Path) -> State:
    contents = {}
    for part, name in _manifest(folder)["files"].items():
        with reported(folder / name, "read"):
            contents[part] = (folder / name).read_bytes()
        if part == "vocabularies":  # Git and some editors change a text file's line ends
            contents[part] = re.sub(rb"\r+\n?", b"\n", contents[part])
        if _file_name(part, contents[part]) != name:
            raise UserError("the file is damaged: it is not what was saved", folder / name)
    state = State(safetensors.torch.load(contents["weights"]), json.loads(contents["vocabularies"]))
    return migrations.migrated_state(saved_config(folder).model, state)


def check_version(version: int, newest: int, what: str, path: Path) -> None:
    if version > newest:
        problem = f"the {what} has format {version}, and this tensorvine reads up to {newest}"
        raise UserError(f"{problem}; upgrade tensorvine", path)


def _manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file() and (folder / CHECKPOINT).is_file():
        raise UserError("the run here has not finished; train --resume goes on with it", folder)
    if not path.is_file():
        problem = (
            f"not a model folder: it has no {MANIFEST}" if folder.is_dir() else "no such folder"
        )
        raise UserError(problem, folder)
    try:
        manifest = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise UserError(f"not valid JSON: {error.msg}", path, error.lineno) from None
    except RecursionError:
        manifest = None
    match manifest:
        case {"format_version": int(version)} if version > FORMAT_VERSION:
            check_version(version, FORMAT_VERSION, "model", path)
        case {"format_version": 1, "config": dict(), "files": dict(names)} if _names_data(names):
            return manifest
    raise UserError("not the config.json of a tensorvine model", path)


def _names_data(names: dict[str, Any]) -> bool:
    return names.keys() == _SUFFIXES.keys() and all(
        _DATA_FILE.fullmatch(str(n)) for n in names.values()
    )


def _file_name(part: str, content: bytes) -> str:
    return f"{part}-{hashlib.sha256(content).hexdigest()[:16]}.{_SUFFIXES[part]}"


def _json(value: object) -> bytes:
    return (json.dumps(value, ensure_ascii=False, indent=2) + "\n").encode()
