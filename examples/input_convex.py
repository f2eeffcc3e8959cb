"""Fit a cost with a network that is convex in its input and seldom underestimates."""

import argparse
from functools import partial

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure

import torchsosp as sosp
from torchsosp.problems.minibatch import InputConvex, convex_costs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 400 if parser.parse_args().quick else 3000
BOUND = 0.02

torch.manual_seed(0)
points, costs = convex_costs()
model = InputConvex(inputs=points.shape[1], width=64)
shortfall = sosp.Inequality(name="shortfall")
convex = [sosp.NonNegative(weight) for weight in model.hidden]  # holds at every evaluation
optimizer = sosp.StochasticBarrierAL(model.parameters(), [shortfall, *convex])
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def measure(rows):
    errors = costs[rows] - model(points[rows])
    return errors.square().mean(), F.softplus(errors, beta=50).mean()


def closure(rows):
    loss, underestimate = measure(rows)
    shortfall(underestimate - BOUND)
    return loss


for _ in range(steps):
    optimizer.step(partial(closure, torch.randint(len(points), (256,))))
    scheduler.step()

with torch.no_grad():
    loss, underestimate = measure(slice(None))
    left, right = points.chunk(2)
    chord_gap = ((model(left) + model(right)) / 2 - model((left + right) / 2)).min()
print(f"mean squared error     {loss:.4f}  (the noise alone gives 0.01)")
print(f"mean underestimate     {underestimate:.4f}  (bound {BOUND})")
print(f"smallest hidden weight {min(weight.min() for weight in model.hidden):.1e}")
print(f"least chord gap        {chord_gap:.4f}  (at least 0 for a convex function)")

figure = Figure(figsize=(9, 3.5), layout="constrained")
slices, errors = figure.subplots(1, 2)
shares = torch.linspace(0, 1, 50)
with torch.no_grad():
    for start, end in zip(left[:5], right[:5], strict=True):
        slices.plot(shares, model(start.lerp(end, shares[:, None])))
    errors.hist(model(points) - costs, bins=50)
slices.set(xlabel="position between two data points", ylabel="predicted cost")
errors.axvline(0, color="gray", linestyle="--")
errors.set(xlabel="prediction minus cost", ylabel="points")
figure.savefig("input_convex.png")
print("The plot is in input_convex.png.")
