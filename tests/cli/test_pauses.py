"""A program that keeps one `parse` process, and talks to it."""

import io
import json
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from tensorvine.corpus.reporting import ConsoleReporter
from tensorvine.treebank import files, pauses
from tests.conftest import ROOT
from tests.sentences import row
from tests.test_stored_formats import FORMAT_1
from tests.treebank.saving import SAVINGS


@pytest.fixture
def talk(run, monkeypatch, capsys):
    """Send each message and then pause. Return the output that each of them brought."""

    def conversation(messages, *options, encoding="utf-8"):
        unsent, answers = [own.encode(encoding) for own in messages], []

        class Client(io.RawIOBase):
            def read(self, _):
                answers.append(capsys.readouterr().out)
                return unsent.pop(0) if unsent else b""

        monkeypatch.setattr(pauses, "_has_more", lambda *_: False)
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=SimpleNamespace(raw=Client())))
        done = run("parse", "--model", FORMAT_1 / "neural", *options)
        assert done.status == 0, done.err
        return [*answers[1:], done.out]

    return conversation


@pytest.mark.parametrize(
    ("options", "messages", "sentences"),
    [
        (["--from=lines"], ["Go\n", "\n", "Stay\r\nWa", "it", "\n", "End"], [1, 0, 1, 0, 1, 0, 1]),
        (["--from=tokens"], ["Go\n", "Stay\n"], [1, 1, 0]),
        ([], ["Go\n", "\n", "Stay\n\nWait\n"], [0, 1, 1, 1]),
        ([], ["# a note\n", row(1), row(2) + "\n", row(1) + "\n"], [0, 0, 1, 1, 0]),
        ([], ["(S (N Go))\n", "(S\n", " (N Stay))\n"], [1, 0, 1, 0]),
        ([], ['{"text": "Go"}\n', '{"text": ', '"Stay"}\n'], [1, 0, 1, 0]),
        ([], ["id,text\n", "1,Go\n", '2,"\n', 'Stay"\n'], [0, 1, 0, 1, 0]),
        (["--from=csv"], ["Report\n\n", "id;text\n1;Go\n"], [0, 1, 0]),
    ],
)
def test_what_is_whole_is_answered_at_each_pause(talk, run, tmp_path, options, messages, sentences):
    answers = talk(messages, *options)
    assert [answer.count("# sent_id") for answer in answers] == sentences
    (tmp_path / "in").write_bytes("".join(messages).encode())
    assert (
        "".join(answers)
        == run("parse", tmp_path / "in", *options, "--model", FORMAT_1 / "neural").out
    )


def test_running_text_is_answered_where_a_line_ends_a_sentence(talk):
    answers = talk(["Go.\n", "Foxes\n", "wait!\n", "\nStay.\n"], "--tokenizer=en")
    comments = [
        [own for own in each.splitlines() if own.startswith(("# n", "# t"))] for each in answers
    ]
    assert comments == [
        ["# newpar", "# text = Go."],
        [],
        ["# text = Foxes wait!"],
        ["# newpar", "# text = Stay."],
        [],
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_each_line_gets_one_line_of_json(talk, encoding):
    lines = ["\ufeff\n", "Café\n", " \n", "Go\n"]
    *answers, rest = talk(lines, "--from=lines", "--to=jsonl", encoding=encoding)
    assert ([json.loads(own)["text"] for own in answers], rest) == (["", "Café", " ", "Go"], "")


def test_a_client_is_not_left_waiting(talk, monkeypatch):
    answers = talk(
        ['{"id": 2, "text": null}\n', '{"text": "Go"}\n'], "--to=jsonl", "--skip-invalid"
    )
    assert [own.count("\n") for own in answers] == [1, 1, 0]
    (answer,) = filter(None, talk(["id,text\r\n", '1,"Go\r\non"\r\n'], "--to=jsonl"))
    assert json.loads(answer)["text"] == "Go\r\non"
    said = []
    monkeypatch.setattr(ConsoleReporter, "say", lambda _, message: said.append(message))
    assert talk(["Go.\n", "Stay.\n"], "--to=jsonl")[:2] == ["", ""]
    assert ["--from lines" in own for own in said] == [True]


def test_a_document_of_conllu_is_not_cut_at_a_pause(talk):
    word = row(1) + "\n"
    answers = talk([word, "# newdoc\n" + word, word, "# newdoc id = b\n" + word], "--to=jsonl")
    sizes = [[len(json.loads(own)["sentences"]) for own in each.splitlines()] for each in answers]
    assert sizes == [[1], [], [], [2], [1]]


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_pipe_that_never_pauses_gives_the_pieces_of_a_file(tmp_path, monkeypatch, saving):
    monkeypatch.setattr(files, "_PIECE_SIZE", 701)
    monkeypatch.setattr(pauses, "_CHUNK", 997)
    monkeypatch.setattr(pauses, "_has_more", lambda *_: True)
    (tmp_path / "in").write_bytes(content := SAVINGS[saving]("é漢\n😀 word\n\n" * 1500))
    stream = SimpleNamespace(raw=io.FileIO(tmp_path / "in"))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=stream))
    with stream.raw:
        assert list(files.read_pieces("-", pausing=True)) == list(
            files.read_pieces(tmp_path / "in")
        )
        assert stream.raw.tell() == len(content)


def test_a_pipe_is_polled_on_windows(monkeypatch):
    waiting = iter([0, 0, 5, 0])

    def peek(_):
        if (size := next(waiting, None)) is None:
            raise BrokenPipeError
        return size, 0

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "_winapi", SimpleNamespace(PeekNamedPipe=peek))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(get_osfhandle=int))
    pipe = SimpleNamespace(isatty=lambda: False, fileno=lambda: 0)
    assert [pauses._has_more(pipe, seconds) for seconds in (60, 0, 0)] == [True, False, True]


def test_a_real_process_answers_before_its_input_ends():
    command = [sys.executable, "-m", "tensorvine", "parse", "--model", FORMAT_1 / "vine"]
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, env=buffered, bufsize=0, **pipes) as process:
        (watchdog := threading.Timer(300, process.kill)).start()
        try:
            for form in ("Go", "Stay"):
                process.stdin.write(f"{row(1, form)}\n".encode())
                assert process.stdout.readline().startswith(f"1\t{form}\t".encode())
                assert process.stdout.readline() == b"\n"
            process.stdin.close()
            assert process.wait() == 0
        finally:
            watchdog.cancel()
