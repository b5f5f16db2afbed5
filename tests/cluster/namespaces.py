"""Runs a command where there is no network but loopback, and from where no process can outlive it.

As a script, it is the first process there: it brings loopback up, and becomes the command.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
from functools import cache

_UNSHARE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
_SET_FLAGS, _UP = 0x8914, 1


@cache
def prefix():
    """The words to put before a command; none if this machine can make no namespace."""
    for user in ([], ["--map-root-user"]):
        words = [*_UNSHARE, *user, sys.executable, "-P", __file__]
        try:
            if subprocess.run([*words, "true"], capture_output=True).returncode == 0:
                return words
        except FileNotFoundError:
            break
    return []


def check_inside():
    assert os.getpid() == 1, "not in a namespace of its own"
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "there is a network here"


if __name__ == "__main__":
    check_inside()
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    os.execvp(sys.argv[1], sys.argv[1:])
