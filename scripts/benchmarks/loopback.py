"""Processes on this machine that stand for hosts, under `jax.distributed`. They listen on 127.0.0.1 alone."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any


def started(count: int, arguments: list[str], **options: Any) -> list["subprocess.Popen[str]"]:
    """Python with these arguments, once for each host. Its program begins with `join`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # gRPC would take even this address to a proxy.
    shared = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    shared["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(Path(__file__).parent), shared.get("PYTHONPATH")])
    )
    return [
        subprocess.Popen(
            [sys.executable, *arguments],
            env=shared | {"LOOPBACK": f"{port} {count} {host}"},
            text=True,
            **options,
        )
        for host in range(count)
    ]


def place() -> int:
    return int(os.environ["LOOPBACK"].split()[-1])


def join() -> int:
    """Gives the number of this host."""
    import jax
    from jaxlib import _jax

    port, count, host = map(int, os.environ["LOOPBACK"].split())
    # JAX has no public way to keep gloo off the machine's own address.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, count, host, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    return host
