"""Every request here goes to a server that the test starts on loopback."""

import io
import os
import pty
import shlex
import signal
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

import pytest

import tensorvine as tv
from tensorvine import download
from tests.conftest import ROOT, SAMPLE
from tests.sentences import row

TRAIN, DEV = ((SAMPLE / f"{split}.conllu").read_text() for split in ("train", "dev"))
NAME = "UD_German-GSD"
ARCHIVE = f"/{NAME}/archive/master.zip"
FILES = {
    "de_gsd-ud-train.conllu": TRAIN,
    "de_gsd-ud-dev.conllu": DEV,
    "de_gsd-ud-test.conllu": DEV + DEV,
    "LICENSE.txt": "The licence.\n",
    "README.md": "# Summary\n",
}
# The command in a process of its own, which has no default address either.
PROGRAM = """
import signal, sys
from tensorvine.cli import main
from tensorvine import download
download.DEFAULT_BASE_URL = "none"
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    main(["download", sys.argv[1]])
finally:
    assert not {"torch", "numba"} & set(sys.modules)
"""


def zipped(files, top=f"{NAME}-master/", compression=ZIP_DEFLATED):
    content = io.BytesIO()
    with ZipFile(content, "w", compression) as archive:
        for name, text in files.items():
            archive.writestr(top + name, text)
    return content.getvalue()


def without(split):
    return {name: text for name, text in FILES.items() if split not in name}


class Handler(BaseHTTPRequestHandler):
    """A route is the bytes to send, or a function that answers."""

    def do_GET(self):
        self.server.requests.append(self.path)
        route = self.server.routes.get(self.path)
        if route is None:
            self.send_error(404)
        elif callable(route):
            route(self)
        else:
            self.answer(route, {"Content-Length": len(route)})

    def answer(self, body, headers, status=200):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def chunked(body, end=b"0\r\n\r\n"):
    framed = b"%x\r\n%b\r\n%b" % (len(body), body, end)
    return lambda handler: handler.answer(framed, {"Transfer-Encoding": "chunked"})


def stall(handler):
    handler.answer(b"PK", {"Content-Length": 1000})
    handler.server.stalled.set()
    handler.server.finished.wait(30)


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "a cache"


@pytest.fixture(autouse=True)
def server(monkeypatch, cache):
    """It replaces the default address, and no other host can be looked up."""
    own = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    own.routes, own.requests = {ARCHIVE: zipped(FILES)}, []
    own.stalled, own.finished = threading.Event(), threading.Event()
    own.url = f"http://127.0.0.1:{own.server_port}"
    look_up = socket.getaddrinfo

    def loopback_only(host, *rest, **options):
        assert host == "127.0.0.1"
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    monkeypatch.setattr(download, "DEFAULT_BASE_URL", f"{own.url}/default")
    monkeypatch.setenv("TENSORVINE_BASE_URL", own.url)
    monkeypatch.setenv("TENSORVINE_CACHE", str(cache))
    monkeypatch.setenv("no_proxy", "*")
    threading.Thread(target=own.serve_forever, args=[0.005]).start()
    yield own
    own.finished.set()
    own.shutdown()
    own.server_close()


def written(result):
    assert result.status == 0
    return {Path(line).name: Path(line).read_text() for line in result.out.splitlines()}


def assert_refused(result, problem):
    assert (result.status, result.out) == (2, "")
    (line,) = [line for line in result.err.splitlines() if not line.startswith("downloading ")]
    assert line.startswith("tensorvine: ")
    assert problem in line


def start(**options):
    return subprocess.Popen([sys.executable, "-c", PROGRAM, NAME], cwd=ROOT, **options)


def test_the_files_and_the_command_to_train(run, server, cache, tmp_path, monkeypatch):
    extras = {"stats.xml": "", "not-to-release/de_gsd-ud-train-old.conllu": "a draft"}
    server.routes[ARCHIVE] = zipped(FILES | extras)
    result = run("download", NAME)
    assert list(written(result).items()) == list(FILES.items())
    folder = cache / NAME / "master"
    assert {path.name for path in cache.rglob("*")} == {NAME, "master", ".files", *FILES}
    train, dev = (str(folder / name) for name in list(FILES)[:2])
    command = shlex.split(result.err.splitlines()[-1])
    assert command[:3] == ["tensorvine", "train", "neural"]
    assert command[3:] == ["--train", train, "--dev", dev, "--out", "runs/de_gsd"]
    monkeypatch.chdir(tmp_path)
    assert run("train", "vine", *command[3:]).status == 0


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("German-GSD", NAME),
        ("ud_german-gsd", NAME),
        ("UD_German-GSD/", NAME),
        ("English-LinES", "UD_English-LinES"),
        ("ancient greek-proiel", "UD_Ancient_Greek-PROIEL"),
    ],
)
def test_names(run, server, given, name):
    server.routes = {f"/{name}/archive/master.zip": zipped(FILES)}
    assert written(run("download", given)) == FILES


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (["en_ewt"], "type LANGUAGE-EWT with the English name of the language 'en'"),
        (["de-gsd"], "type LANGUAGE-GSD"),
        (["German"], "such as UD_German-GSD"),
        ([""], "such as UD_German-GSD"),
        (["../German-GSD"], "such as UD_German-GSD"),
        ([NAME, "--release", "../2.15"], "a release such as 2.15"),
        ([NAME, "--base-url", "a-folder"], "http:// or https://"),
    ],
)
def test_mistakes_send_no_request(run, server, arguments, problem):
    assert_refused(run("download", *arguments), problem)
    assert not server.requests


def test_releases_are_kept_apart(run, server):
    old = FILES | {"README.md": "Older.\n"}
    server.routes[f"/{NAME}/archive/r2.10.zip"] = zipped(old, f"{NAME}-r2.10/")
    assert written(run("download", NAME)) == FILES
    for release in ("2.10", "r2.10", "v2.10"):
        assert written(run("download", NAME, "--release", release)) == old
    assert len(server.requests) == 2
    assert_refused(run("download", NAME, "--release", "2.1"), "or none in release r2.1;")


def test_a_second_call_uses_the_cache(run, server):
    first = run("download", NAME)
    for name in (NAME, "German-Gsd"):
        again = run("download", name)
        assert (again.status, again.out) == (0, first.out)
        assert again.err.splitlines()[-1] == first.err.splitlines()[-1]
    assert server.requests == [ARCHIVE]


def test_a_lost_file_is_fetched_again(run, cache):
    run("download", NAME)
    (cache / NAME / "master" / "de_gsd-ud-dev.conllu").unlink()
    assert written(run("download", NAME)) == FILES


def test_refreshing_replaces_a_copy_only_with_a_whole_one(run, server, cache):
    run("download", NAME)
    notes = cache / NAME / "master" / "notes.txt"
    notes.write_text("mine")
    server.routes[ARCHIVE] = b"damaged"
    assert_refused(run("download", NAME, "--refresh"), "damaged")
    assert written(run("download", NAME)) == FILES
    newer = without("dev") | {"README.md": "Newer.\n"}
    server.routes[ARCHIVE] = zipped(newer)
    assert written(run("download", NAME, "--refresh")) == written(run("download", NAME)) == newer
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(
    ("split", "command"), [("dev", "tensorvine train"), ("train", "tensorvine evaluate")]
)
def test_a_missing_split(run, server, split, command):
    server.routes[ARCHIVE] = zipped(without(split))
    result = run("download", NAME)
    assert written(result) == without(split)
    assert f"has no {split} file" in result.err
    assert result.err.splitlines()[-1].startswith(command)
    assert f"--{split}" not in result.err


def test_parts_are_joined_in_order(run, server):
    def sentence(words, end):
        return "".join(row(word, head=word - 1) for word in range(1, words + 1)).rstrip("\n") + end

    parts = {"b-1": (4, "\n\n"), "a-10": (3, "\n\n"), "a-2": (2, "\n"), "a-1": (1, "")}
    files = {f"de_gsd-ud-train-{part}.conllu": sentence(*own) for part, own in parts.items()}
    server.routes[ARCHIVE] = zipped(without("train") | files)
    result = run("download", NAME)
    assert list(written(result)) == list(FILES)
    assert [len(each) for each in tv.read_conllu(result.out.splitlines()[0])] == [1, 2, 3, 4]


def test_a_redirect_to_an_archive_of_unknown_length(run, server):
    server.routes[ARCHIVE] = lambda handler: handler.answer(b"", {"Location": "/made"}, 302)
    server.routes["/made"] = chunked(zipped(FILES))
    assert written(run("download", NAME)) == FILES


def test_settings(run, server, tmp_path, monkeypatch):
    def fetched_to(*options):
        return Path(run("download", NAME, *options).out.splitlines()[0]).parents[2]

    server.routes = {base + ARCHIVE: zipped(FILES) for base in ("/mirror", "/default")}
    monkeypatch.chdir(tmp_path)
    assert fetched_to("--cache", "own", "--base-url", f"{server.url}/mirror/") == tmp_path / "own"
    monkeypatch.delenv("TENSORVINE_BASE_URL")
    monkeypatch.delenv("TENSORVINE_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path))
    for value, folder in [(tmp_path / "xdg", "xdg"), ("relative", ".cache")]:
        monkeypatch.setenv("XDG_CACHE_HOME", str(value))
        assert fetched_to() == tmp_path / folder / "tensorvine" / "treebanks"
    assert server.requests == [base + ARCHIVE for base in ("/mirror", "/default", "/default")]


FAILURES = {
    "404": (None, "no such treebank"),
    "503": (lambda handler: handler.send_error(503), "answered 503"),
    "no answer": (lambda handler: None, "was cut"),
    "cut": (lambda handler: handler.answer(b"PK", {"Content-Length": 1000}), "was cut"),
    "cut between chunks": (chunked(b"PK", end=b""), "was cut"),
    "cut unseen": (lambda handler: handler.answer(zipped(FILES)[:-200], {}), "damaged"),
    "a web page": (b"<html>Sign in</html>", "damaged"),
    "a changed byte": (
        zipped(FILES, compression=ZIP_STORED).replace(b"Summary", b"summary"),
        "damaged",
    ),
    "a changed name": (b"-dew.".join(zipped(FILES).rsplit(b"-dev.", 1)), "damaged"),
    "no data": (zipped(without("conllu")), "no train, dev or test file"),
    "a parent folder": (zipped(FILES | {"../../README.md": ""}), "unsafe path"),
    "backslashes": (zipped(FILES | {"..\\..\\README.md": ""}), "unsafe path"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_leaves_nothing(run, server, cache, tmp_path, failure):
    server.routes[ARCHIVE], problem = FAILURES[failure]
    assert_refused(run("download", NAME), problem)
    assert list(tmp_path.rglob("*")) == [cache]


def test_an_absolute_path_in_the_archive(run, server, cache, tmp_path):
    server.routes[ARCHIVE] = zipped(FILES, top=f"{tmp_path}/")
    assert_refused(run("download", NAME), "unsafe path")
    assert list(tmp_path.rglob("*")) == [cache]


def test_a_server_that_is_down_or_silent(run, server, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        assert_refused(run("download", NAME, "--base-url", url), "cannot fetch")
    server.routes[ARCHIVE] = stall
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.1)
    assert_refused(run("download", NAME), "timed out")


def test_a_cache_that_is_a_file(run, cache):
    cache.touch()
    assert_refused(run("download", NAME), "cannot use the cache")


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_signal_during_the_download_leaves_nothing(server, cache, sent, status):
    server.routes[ARCHIVE] = stall
    with start(stderr=subprocess.PIPE) as process:
        assert server.stalled.wait(30)
        process.send_signal(sent)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert not list(cache.iterdir())


def test_ctrl_c_while_unpacking_leaves_nothing(run, cache, monkeypatch):
    def interrupted(archive, members, out):
        out.write(b"half")
        if "train" in members[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(download, "_join", interrupted)
    assert run("download", NAME).status == 130
    assert not list(cache.iterdir())


def test_a_terminal_gets_a_bar_and_torch_is_not_imported():
    ours, theirs = pty.openpty()
    with start(
        stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        paths = process.communicate()[0].decode().splitlines()
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert process.returncode == 0
    assert b" kB" in shown
    assert [Path(path).name for path in paths] == list(FILES)


def test_a_treebank_without_its_text_or_heads_is_said_to_be_so(run, server):
    assert "warning" not in run("download", NAME).err
    lacking = {
        "de_gsd-ud-train.conllu": "junk\n\n" + row(1, "_", 0),
        "de_gsd-ud-test.conllu": row(1, head="_"),
    }
    server.routes[ARCHIVE] = zipped(FILES | lacking)
    for options in (["--refresh"], []):
        result = run("download", NAME, *options)
        train, test = (line for line in result.err.splitlines() if line.startswith("warning: "))
        assert "train.conllu: 1 of 1 words have the form _" in train
        assert "test.conllu: no word has a known head" in test
        assert written(result) == FILES | lacking


def test_the_command_is_quoted_for_the_shell_of_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    advice = download.Treebank(NAME, [Path("my cache", "de-ud-train.conllu")]).advice()
    assert f'--train "my cache{os.sep}de-ud-train.conllu"' in advice
