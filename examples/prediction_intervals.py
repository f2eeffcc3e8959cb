"""The narrowest prediction intervals that cover 90% of skewed noise, around your own Adam."""

import argparse

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
steps = 500 if parser.parse_args().quick else 2000


def draw(count):
    x = 6 * torch.rand(count, 1) - 3
    return x, torch.sin(2 * x) + 0.4 * torch.sigmoid(x) * torch.exp(0.6 * torch.randn_like(x))


def interval(x):
    centre, spread = model(x).split(1, dim=1)
    return centre, F.softplus(spread)


torch.manual_seed(0)
model = nn.Sequential(nn.Linear(1, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 2))
coverage = sosp.Inequality(at_least=0.9, name="coverage")
optimizer = sosp.Constrained(torch.optim.Adam(model.parameters(), 5e-3), [coverage])
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

for _ in range(steps):
    x, y = draw(256)
    centre, radius = interval(x)
    margins = radius - (y - centre).abs()
    # The smooth share gives the gradient, and the counted one drives the multiplier.
    coverage(torch.sigmoid(margins / 0.05).mean(), strict=(margins > 0).float().mean())
    optimizer.constrain(2 * radius.mean()).backward()
    optimizer.step()
    optimizer.zero_grad()
    scheduler.step()

with torch.no_grad():
    x, y = draw(50_000)
    centre, radius = interval(x)
covered, width = ((y - centre).abs() < radius).float().mean(), 2 * radius.mean()
even_width = 2 * (y - centre).abs().quantile(0.9)
print(f"The intervals cover {covered:.1%} of new points, and are {width:.2f} wide on average.")
print(f"One width for all points would have to be {even_width:.2f}.")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes, order = figure.subplots(), x[:1500, 0].argsort()
x, y, centre, radius = (column[order, 0] for column in (x, y, centre, radius))
axes.fill_between(x, centre - radius, centre + radius, alpha=0.4, label="90% interval")
axes.scatter(x, y, 2, "black", label="new points")
axes.set(xlabel="x", ylabel="y")
axes.legend()
figure.savefig("prediction_intervals.png")
print("The plot is in prediction_intervals.png.")
