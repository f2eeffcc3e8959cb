"""Usage: python -m tests.devices.run {cuda,mps} REPORT

Runs every case on the CPU and on the simulated device, and writes what came of each as JSON.
"""

import json
import sys
import traceback
import warnings
from pathlib import Path

import torch
import torch._dynamo  # reads `torch.Generator` on import, so it goes before the simulator
from torch.utils._pytree import tree_leaves

from tests.devices import ready_made, simulator
from tests.devices.cases import CASES, Place
from tests.devices.refusals import REFUSALS


def numbers(result):
    return torch.as_tensor(result).detach().cpu().double().flatten().tolist()


def observed(case, place):
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results, state = case(place)
        except Exception:
            return {"error": traceback.format_exc()}
    tensors = [leaf for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor)]
    return {
        "numbers": [number for result in results for number in numbers(result)],
        "devices": sorted({tensor.device.type for tensor in tensors if tensor.numel()}),
        "warnings": [str(warning.message) for warning in caught],
    }


def refusal(operation):
    try:
        operation(torch.eye(2, device=simulator.NAME))
    except (RuntimeError, TypeError) as error:
        return str(error)
    return "accepted"


def report(rules):
    dtype = torch.float32 if rules == "mps" else torch.float64
    simulator.install(rules)
    found = {
        device: {name: observed(case, Place(device, dtype)) for name, case in CASES.items()}
        for device in ("cpu", simulator.NAME)
    }
    refusals = {name: refusal(operation) for name, (operation, _) in REFUSALS[rules].items()}
    costs = ready_made.report(Place(simulator.NAME, dtype)) if rules == "cuda" else {}
    return {**found, "refusals": refusals, **costs}


if __name__ == "__main__":
    torch.set_num_threads(1)
    Path(sys.argv[2]).write_text(json.dumps(report(sys.argv[1])))
