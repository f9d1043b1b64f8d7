"""Runs a function on two ranks of `torch.distributed`, with gloo on this machine."""

import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch
import torch.distributed as dist

from tests.support import run_python


def on_two_ranks(function, folder):
    """What function(rank) returns on each. It must be a global of a module in tests/."""
    code = f"""
        from {function.__module__} import {function.__name__}
        from tests.pytorch.ranks import serve
        serve({function.__name__})
    """

    def run(rank):
        run_python(code, rank, folder, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
        return torch.load(folder / f"rank-{rank}.pt", weights_only=True)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, range(2)))


def serve(function):
    rank, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=90), 2, rank)
    torch.save(function(rank), f"{folder}/rank-{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
