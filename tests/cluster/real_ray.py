"""Runs `parse --ray` twice, and prints what it saw. It refuses to run outside a namespace.

In there, every process is one that it started. Its arguments are the output folder, the words in a
section, and the other arguments of `parse`.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from tensorvine.cluster import ray_sessions
from tensorvine.cluster.folders import BOOKS
from tests.cluster.namespaces import check_inside

DRIVER = """
import json, sys
from tensorvine.cli import main
from tensorvine.treebank import sections

sections.SECTION_WORDS = int(sys.argv[1])
for arguments in json.loads(sys.argv[2]):
    try:
        main(["parse", *arguments])
    except SystemExit as ended:
        print(ended.code)
"""
_LISTENING = "0A"


def driver(words, *commands):
    command = [sys.executable, "-c", DRIVER, words, json.dumps(commands)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def processes():
    """The others that are alive, with their commands."""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if folder.name != "1" and (command := (folder / "cmdline").read_text()):
                found[int(folder.name)] = command.replace("\0", " ").strip()
    return found


def is_writing(pid):
    with suppress(OSError):
        return any(fd.readlink().suffix == ".partial" for fd in Path(f"/proc/{pid}/fd").iterdir())
    return False


def kill_a_worker(running, out):
    """In the middle of a shard, once others are done. Gives its command."""
    while running.poll() is None:
        time.sleep(0.02)
        if len(list(out.glob(f"{BOOKS}/*.receipt"))) < 2:
            continue
        for pid, command in processes().items():
            if command.startswith("ray::") and is_writing(pid):
                os.kill(pid, signal.SIGKILL)
                return command
    return None


def listening():
    """Addresses, in the kernel's hexadecimal."""
    tables = Path("/proc/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return sorted({row[1].partition(":")[0] for row in rows if row[3] == _LISTENING})


def tries_to_leave():
    """How often any process here has wanted a route to another address."""
    names, values = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    return int(values[names.index("OutNoRoutes")])


def survivors():
    deadline = time.monotonic() + 60
    while processes() and time.monotonic() < deadline:
        time.sleep(0.1)
    return list(processes().values())


def ended(running, out):
    statuses, err = running.communicate()
    shards = sorted(out.glob("part-*"))
    return {
        "statuses": list(map(int, statuses.split())),
        "err": err,
        "joined": b"".join(path.read_bytes() for path in shards).decode(),
        "inodes": [path.stat().st_ino for path in shards],
    }


def main(out, words, *arguments):
    check_inside()
    out, arguments = Path(out), [*arguments, "--output", out]
    running = driver(words, [*arguments, "--ray=local", "--workers=2"])
    local = {"killed": kill_a_worker(running, out), "listening": listening()}
    local |= {"processes": list(processes().values()), **ended(running, out)}
    local["survivors"] = survivors()

    # Moved, so that the new file cannot take its inode.
    (out / "part-000002.conllu").rename(out.with_name("lost"))
    with ray_sessions.started(0, 1 << 28) as ray, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        addresses = [f"127.0.0.1:{deaf.getsockname()[1]}", ray.get_runtime_context().gcs_address]
        joined = ended(driver(words, *([*arguments, "--ray", own] for own in addresses)), out)
        joined["head_lives"] = [node["Alive"] for node in ray.nodes()]
    joined["survivors"] = survivors()
    print(json.dumps({"local": local, "joined": joined, "tries_to_leave": tries_to_leave()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
