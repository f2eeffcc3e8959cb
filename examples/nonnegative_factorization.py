"""Non-negative matrix factorization, from a start where all the components are equal.

Equal components get equal gradients, so projected gradient keeps them equal and stops at a saddle:
the best fit of rank 1. BarrierAL sees the negative curvature there, and follows it.
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="factor a smaller matrix")
rows, rank, columns = (10, 2, 8) if parser.parse_args().quick else (25, 4, 20)

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
data = torch.rand(rows, rank).square() @ torch.rand(rank, columns).square()


def symmetric_start():
    return [torch.full(shape, 0.5, requires_grad=True) for shape in [(rows, rank), (rank, columns)]]


def loss(U, V):
    # Without the small ridge, any rescaling (cU, V/c) would be a solution too.
    return (U @ V - data).square().sum() / 2 + 1e-4 * (U.square().sum() + V.square().sum())


U, V = symmetric_start()
optimizer = sosp.BarrierAL([U, V], [sosp.NonNegative(U), sosp.NonNegative(V)])
ours = []
optimizer.register_step_pre_hook(lambda *_: ours.append(loss(U, V).item()))
result = optimizer.solve(lambda: loss(U, V))

factors, projected = symmetric_start(), []
for _ in range(300):
    value = loss(*factors)
    projected.append(value.item())
    for factor, gradient in zip(factors, torch.autograd.grad(value, factors), strict=True):
        factor.data.sub_(0.05 * gradient).clamp_(min=0)

saddle = torch.linalg.svdvals(data)[1:].square().sum().item() / 2
print(result)
print(f"\nBarrierAL           {result.loss:.4f}")
print(f"projected gradient  {projected[-1]:.4f}\nbest fit of rank 1  {saddle:.4f}")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.loglog(range(1, len(ours) + 1), ours, label="BarrierAL")
axes.loglog(range(1, len(projected) + 1), projected, label="projected gradient")
axes.axhline(saddle, color="gray", linestyle=":", label="saddle: the best fit of rank 1")
axes.set(xlabel="step", ylabel="loss")
axes.legend()
figure.savefig("nonnegative_factorization.png")
print("The plot is in nonnegative_factorization.png.")
