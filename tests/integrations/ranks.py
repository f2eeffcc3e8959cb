"""The main program of a script that runs on each rank."""

import os
import sys
from datetime import timedelta

import torch.distributed as dist


def run(scenarios):
    """Arguments select scenarios by name."""
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))  # a hang becomes an error
    for name in sys.argv[1:] or scenarios:
        scenarios[name]()
        print(f"passed {name};", flush=True)
    dist.barrier()
    # Gloo's threads outlive destroy_process_group() while a DDP model refers to the group. One that
    # frees its last message while Python shuts down aborts the process, so skip the shutdown.
    os._exit(0)
