"""A real Ray, which runs only in a namespace that has no network but loopback."""

import json
import os
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec

import pytest

from tensorvine.treebank import sections
from tests.cluster import namespaces
from tests.cluster.test_shards import CONLLU, CYCLE, JSONL, TEXT
from tests.conftest import ROOT

pytestmark = pytest.mark.slow

WORDS = 600
LOOPBACK = {"0100007F", "0000000000000000FFFF00000100007F"}


def in_a_namespace(*command):
    if not find_spec("ray"):
        pytest.skip("needs the ray extra")
    if not namespaces.prefix():
        pytest.skip("Ray runs only in a network namespace, and `unshare` cannot make one here")
    # A socket's path may have 107 bytes, which pytest's own folders would use up.
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        done = subprocess.run(
            [*namespaces.prefix(), sys.executable, *map(str, command)],
            cwd=ROOT,
            env={**os.environ, "RAY_TMPDIR": short},
            capture_output=True,
            text=True,
            timeout=1200,
        )
    assert done.returncode == 0, done.stderr
    return done.stdout


def ours(err):
    """Without Ray's own lines, which tell of the worker's death."""
    return [line for line in err.splitlines() if not re.search(r"\(raylet\)|\.cc:\d+: ", line)]


def test_records_to_json_lines(run, neural_model, tmp_path, thread_count):
    (tmp_path / "in").write_text(JSONL)
    arguments = ["parse", tmp_path / "in", tmp_path / "in", "--model", neural_model, "--to=jsonl"]
    arguments += ["--text-field=body", "--id-field=key", "--device=cpu"]
    thread_count(1)
    plain = run(*arguments)
    program = "from tensorvine.treebank import sections; sections.SECTION_WORDS = 200\n"
    program += "from tensorvine.cli import main; main()"
    sharded = ["--ray=local", "--workers=1", "--output", tmp_path / "shards"]
    in_a_namespace("-c", program, *arguments, *sharded)
    shards = sorted((tmp_path / "shards").glob("*.jsonl"))
    assert len(shards) > 1
    assert "".join(path.read_text() for path in shards) == plain.out


def test_a_killed_worker_and_a_rerun_on_a_running_cluster(
    run, neural_model, tmp_path, monkeypatch, thread_count
):
    text, trees = tmp_path / "text", tmp_path / "trees"
    text.write_text(TEXT * 40)
    trees.write_text(CONLLU + CYCLE + CONLLU)
    arguments = [text, trees, "--model", neural_model, "--device=cpu", "--skip-invalid"]
    arguments.append("--probabilities")
    monkeypatch.setattr(sections, "SECTION_WORDS", WORDS)
    thread_count(1)
    plain = run("parse", *arguments)
    out = tmp_path / "shards"
    seen = json.loads(in_a_namespace("-m", "tests.cluster.real_ray", out, WORDS, *arguments))
    local, joined = seen["local"], seen["joined"]
    skipped, count = plain.err.splitlines()
    total = len(local["inodes"])

    assert local["statuses"] == [0], local["err"]
    assert local["killed"].startswith("ray::MapWorker")
    assert local["joined"] == plain.out
    said = f"parsed {total} of the {total} shards in {out}"
    assert ours(local["err"]) == [skipped, said, count]
    assert not list(out.rglob("*.partial"))

    assert joined["statuses"] == [2, 0], joined["err"]
    assert joined["joined"] == plain.out
    refusal, *rest = ours(joined["err"])
    assert refusal.startswith("tensorvine: cannot join Ray at 127.0.0.1:")
    assert rest == [skipped, f"parsed 1 of the {total} shards in {out}", count]
    assert [at for at in range(total) if joined["inodes"][at] != local["inodes"][at]] == [2]
    assert joined["head_lives"] == [True]

    assert set() < set(local["listening"]) <= LOOPBACK
    assert not [command for command in local["processes"] if "dashboard.py" in command]
    assert seen["tries_to_leave"] == 0
    assert local["survivors"] == joined["survivors"] == []
