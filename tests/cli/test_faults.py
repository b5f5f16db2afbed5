"""Closed pipes, signals, full disks and huge sentences, in real processes."""

import json
import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch

import tensorvine as tv
from tests.conftest import ROOT, SAMPLE
from tests.sentences import row
from tests.test_stored_formats import FORMAT_1

# More than one window, so that `parse` writes while its input is still open.
CORPUS = (SAMPLE / "train.conllu").read_bytes() * 400
PARSE = [sys.executable, "-m", "tensorvine", "parse", "--model", FORMAT_1 / "vine"]
PIPES = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)


def test_a_closed_pipe_ends_quietly(tmp_path):
    (tmp_path / "in").write_bytes(CORPUS)
    with subprocess.Popen([*PARSE, tmp_path / "in"], cwd=ROOT, **PIPES) as process:
        assert process.stdout.readline().startswith(b"# sent_id")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)


@pytest.mark.parametrize(
    ("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, -15), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_the_old_output_whole(tmp_path, sent, status):
    (output := tmp_path / "out").write_text("old")

    def hear_ctrl_c():  # a background job starts deaf to it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [*PARSE, "--output", output]
    with subprocess.Popen(command, cwd=ROOT, preexec_fn=hear_ctrl_c, **PIPES) as process:
        process.stdin.write(CORPUS)
        process.stdin.flush()
        while not any(path.stat().st_size for path in tmp_path.glob(".*.partial")):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(sent)
        assert (process.stderr.read(), process.wait()) == (b"", status)
    assert output.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 1 + (sent == signal.SIGKILL)


def test_a_full_disk_leaves_the_old_output_whole(run, model, tmp_path):
    (output := tmp_path / "out").write_text("old")
    arguments = ["parse", SAMPLE / "train.conllu", "--model", model, "--output"]
    assert "cannot write: No space left on device" in run(*arguments, "/dev/full").err
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        done = run(*arguments, output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (done.status, done.err) == (2, f"tensorvine: {output}: cannot write: File too large\n")
    assert output.read_text() == "old"
    assert sorted(tmp_path.iterdir()) == [model, output]


UNDER_A_CAP = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
from tensorvine.cli import main
for arguments in json.loads(sys.argv[1]):
    try:
        main(arguments)
    except SystemExit as ended:
        print("status", ended.code, file=sys.stderr)
"""
ADVICE = {
    "vine --set k=none": "--set k=",
    "neural --set k=none": "--set k=",
    "pcfg": "--set max_width=",
    "spans": "the most is 2000",
}


@pytest.mark.skipif(bool(torch.version.cuda), reason="CUDA maps more than the cap")
@pytest.mark.slow
def test_a_huge_sentence_is_refused_in_4_gb_or_skipped(tmp_path):
    path = tmp_path / "in"
    path.write_text("".join(map(row, range(1, 100_001))) + "\n" + row(1, "kept") + "\n")
    commands = [
        ["parse", str(path), "--model", str(FORMAT_1 / kind), *settings, *skipping]
        for kind, *settings in map(str.split, ADVICE)
        for skipping in ([], ["--skip-invalid"])
    ]
    command = [sys.executable, "-c", UNDER_A_CAP, json.dumps(commands)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    reports = done.stderr.split("status 0\n")
    for advice, report in zip(ADVICE.values(), reports[:-1], strict=True):
        refusal, skipping = report.split("status 2\n")
        assert refusal.startswith(f"tensorvine: {path}:1: a sentence of 100000 words")
        assert advice in refusal
        assert "skipped 1 invalid sentence" in skipping
    assert done.stdout.count("\tkept\t") + done.stdout.count(" kept)") == len(ADVICE)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried to")])
def test_running_out_of_memory_is_one_line(run, model, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr("tensorvine.inference.pipeline.parse_window", fail)
    done = run("parse", SAMPLE / "dev.conllu", "--model", model)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert "out of memory" in done.err


@pytest.mark.parametrize("kind", ["neural", "spans", "pcfg"])
@pytest.mark.parametrize("key", ["hidden", "layers"])
@pytest.mark.parametrize("change", [-1, 1])
def test_an_edited_config_that_does_not_fit_the_weights(tmp_path, kind, key, change):
    folder = shutil.copytree(FORMAT_1 / kind, tmp_path / "model")
    manifest = json.loads((folder / "config.json").read_text())
    manifest["config"][key] += change
    (folder / "config.json").write_text(json.dumps(manifest))
    with pytest.raises(tv.UserError, match=r"config\.json( does not fit|: expected)"):
        tv.load(folder)
