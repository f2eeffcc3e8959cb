"""Starting processes is slow, so one launch runs all the scenarios of a script."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.integrations import sharded_ranks, two_ranks

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("script", [two_ranks, sharded_ranks])
def test_two_ranks_under_torchrun(script):
    if script is sharded_ranks and not hasattr(torch.cpu.Stream, "record_event"):
        pytest.skip("this torch has no fully_shard on the CPU")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    done = subprocess.run(
        [*command, "-m", script.__name__],
        cwd=ROOT,
        env={**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    # The launcher's own traceback is long, and would hide the ranks' messages.
    assert done.returncode == 0, done.stdout + done.stderr.partition("Sending process")[0]
    assert all(done.stdout.count(f"passed {name};") == 2 for name in script.SCENARIOS), done.stdout
