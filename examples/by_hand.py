"""The point of the unit disc nearest to (2, 2), on the line y = 0.6.

By hand: the point is (0.8, 0.6). Setting the Lagrangian's gradient to zero there,
2 (0.8 - 2) + 1.6 λ = 0 and 2 (0.6 - 2) + 1.2 λ + μ = 0, gives the multipliers λ = 1.5 and μ = 1.
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="solve to a looser tolerance")
tol = 1e-4 if parser.parse_args().quick else 1e-8

point = torch.zeros(2, dtype=torch.float64, requires_grad=True)
disc = sosp.Inequality(lambda: point.square().sum() - 1, name="disc")
line = sosp.Equality(lambda: point[1] - 0.6, name="line")
optimizer = sosp.ICPD([point], [disc, line], tol=tol)

result = optimizer.solve(lambda: (point - 2).square().sum())

print(result)
print(f"point            ({point[0].item():.4f}, {point[1].item():.4f})   by hand (0.8, 0.6)")
print(f"disc multiplier  {optimizer.multipliers['disc'].item():.4f}             by hand 1.5")
print(f"line multiplier  {optimizer.multipliers['line'].item():.4f}             by hand 1")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
angles = torch.linspace(0, 2 * torch.pi, 200)
axes.fill(angles.cos(), angles.sin(), alpha=0.2, label="the disc")
axes.axhline(0.6, color="gray", label="the line")
axes.plot(2, 2, "kx", label="(2, 2)")
axes.plot(*point.tolist(), "o", color="C1", label="the point that ICPD finds")
axes.set(aspect="equal", xlim=(-3, 3), xlabel="x", ylabel="y")
axes.legend(loc="upper left")
figure.savefig("by_hand.png")
print("The plot is in by_hand.png.")
