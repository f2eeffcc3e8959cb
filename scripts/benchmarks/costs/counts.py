"""What a step would cost on an H100, from counts. Nothing here is timed, and no GPU is needed."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import wraps
from unittest.mock import patch

import torch
from torch._subclasses import FakeTensorMode

import report
import torchsosp as sosp
from costs.counter import Counter
from costs.decoder import GPT2, Decoder, Size, stepper
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.minibatch.directions.averages import Directions
from torchsosp.minibatch.directions.choice import choose
from torchsosp.minibatch.tuning import TUNING

NARROW, RUN = Size(32, 2, 64, 16, 4), 1000
LONG = Size(128, 4, 256, 1024, 2)


def counted(work: Callable[[], object], times: int = 1) -> Counter:
    with Counter() as counter:
        for _ in range(times):
            work()
    return counter


def updates() -> list[list[str]]:
    """Each update over the network's two passes, on GPT-2's shapes without any data."""
    with FakeTensorMode():
        model = Decoder(GPT2)
        params, tokens = list(model.parameters()), torch.zeros(GPT2.batch, GPT2.length + 1).long()

        def passes() -> None:
            with torch.autocast("cpu", torch.bfloat16):
                loss = model(tokens).mean()
            loss.backward()

        network = counted(passes)
        shapes, count = [param.shape for param in params], len(params)
        multiplied = [model.tokens.weight, *model.layers.parameters()]
        work = 6.0 * GPT2.batch * GPT2.length * sum(x.numel() for x in multiplied if x.dim() == 2)
        directions = Directions(FlatParameters(params), TUNING)
        directions.learn([False] * count, half=True)
        directions.start(choose(shapes, [1] * count, work, True, TUNING))
        directions.reserve([(0.9, 0.95)] * count)
        directions.count = TUNING.memory  # past the warm-up

        def ours() -> None:
            moves = directions.advance([param.grad for param in params], [1.0] * count)
            torch._foreach_mul_(moves, 0.1)
            torch._foreach_add_([param.data for param in params], moves)

        muon = torch.optim.Muon([x for x in model.layers.parameters() if x.dim() == 2])
        muon.step()
        found = {"SCPD": (ours, TUNING.memory), "Muon, on the hidden matrices": (muon.step, 1)}
        rows = []
        for name, (update, times) in found.items():
            own = counted(update, times)
            shares = own.products / network.products, own.roofline / network.roofline
            rows.append([name, *(f"{share / times:.1%}" for share in shares)])
    return rows


def measurements() -> float:
    """The products inside `constrain` over those of AdamW's run, with a bound that stays active."""
    counter, constrain = Counter(), sosp.SCPD.constrain

    @wraps(constrain)
    def counting(*arguments: object) -> torch.Tensor:
        with counter:
            return constrain(*arguments)

    step = stepper("SCPD", NARROW, "cpu", half=True)
    with patch.object(sosp.SCPD, "constrain", counting):
        for _ in range(RUN):
            step()
    return counter.products / RUN / counted(stepper("AdamW", NARROW, "cpu", half=True)).products


def peak(method: str, half: bool) -> int:
    """Of the weights and 26 steps, which include two measurements of the curvature."""
    with Counter() as counter:
        step = stepper(method, LONG, "cpu", half)
        for _ in range(26):
            step()
    return counter.peak


def main() -> None:
    warnings.simplefilter("error", UserWarning)  # a measurement that was dropped costs nothing
    warnings.filterwarnings("ignore", ".*keeps growing")
    print(report.table(["Update", "Products", "With memory traffic"], updates()))
    print(f"\nSCPD's measurements add {measurements():.1%} to the products of {RUN} steps.\n")
    rows = []
    for half in (False, True):
        adam = peak("AdamW", half)
        ratios = (f"{peak(method, half) / adam:.2f}" for method in ("Constrained", "SCPD"))
        rows.append(["bfloat16" if half else "float32", f"{adam / 1e6:.0f}", *ratios])
    print(report.table(["Peak memory", "AdamW, MB", "Constrained ÷ that", "SCPD ÷ that"], rows))


if __name__ == "__main__":
    main()
