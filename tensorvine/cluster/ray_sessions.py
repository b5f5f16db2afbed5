"""Starts a Ray that keeps to this machine, or joins one that is running.

Ray reads much of its environment when it is imported, so that happens only in here.
"""

import logging
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from tensorvine.errors import UserError

LOCAL = "local"
_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 10
_NO_REPORTS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_DATA_USAGE_DISABLED": "1",
    "RAY_DATA_USAGE_CLUSTER_METRICS_DISABLED": "1",
    "RAY_DATA_LOG_LEVEL": "CRITICAL",
}
_ONE_MACHINE = {
    # Despite its name it holds on Linux too, where Ray would swap 127.0.0.1 for the outer address.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_gpu_metrics_collection": "0",
    # Under `uv run`, Ray would copy the working folder, corpus and all.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
}
_QUIET = {"logging_level": logging.CRITICAL, "log_to_driver": False}


@contextmanager
def started(gpus: int, store_bytes: int) -> Iterator[Any]:
    """Start Ray and yield its module. Every process that it starts ends with this context."""
    # A token for this run alone keeps the machine's other users out, and leaves no file.
    token = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with patch.dict(os.environ, _NO_REPORTS | _ONE_MACHINE | token):
        import ray  # noqa: PLC0415

        try:
            with _probes_disabled(ray.__version__):
                ray.init(
                    LOCAL,
                    num_gpus=gpus,
                    object_store_memory=store_bytes,
                    include_dashboard=False,
                    _node_ip_address=_LOOPBACK,
                    **_QUIET,
                )
            yield ray
        finally:
            ray.shutdown(wait_for_processes=True)


@contextmanager
def _probes_disabled(version: str) -> Iterator[None]:
    """Disable the parts of Ray that look beyond this machine, or refuse if one has been renamed.

    They have no switch. Even with no dashboard and no statistics, the API server asks three clouds'
    metadata addresses where it is.
    """
    node, spec = "ray._private.node.Node", "ray._private.resource_and_label_spec"
    probe = f"{spec}.ResourceAndLabelSpec._get_current_node_accelerator"
    with ExitStack() as patches:
        try:
            patches.enter_context(patch(f"{node}.start_api_server"))
            patches.enter_context(patch(f"{node}.start_monitor"))
            patches.enter_context(patch(probe, return_value=(None, 0)))
        except (AttributeError, ImportError):
            raise UserError(
                f"--ray local cannot keep Ray {version} to this machine; "
                'in a clone, run: pip install ".[ray]"'
            ) from None
        yield


def check_address(address: str) -> None:
    host, _, port = address.rpartition(":")
    in_range = port.isascii() and port.isdigit() and 0 < int(port) < 1 << 16
    if address not in (LOCAL, "auto") and not (host and "/" not in host and in_range):
        raise UserError(f"expected --ray to be local, auto or HOST:PORT, found {address!r}")


@contextmanager
def joined(address: str) -> Iterator[Any]:
    """Connect to a cluster and yield Ray's module. The cluster goes on running afterwards."""
    with patch.dict(os.environ, _NO_REPORTS):
        import ray  # noqa: PLC0415

        try:
            try:
                if address != "auto":  # Ray would try for minutes
                    host, _, port = address.rpartition(":")
                    place = host.strip("[]"), int(port)
                    socket.create_connection(place, _SECONDS_TO_CONNECT).close()
                ray.init(address, **_QUIET)
            except (OSError, RuntimeError) as error:
                raise UserError(f"cannot join Ray at {address}: {error}") from None
            yield ray
        finally:
            ray.shutdown()
