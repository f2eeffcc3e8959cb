"""A network poses an arm of six links, and every pose reaches its target and avoids an obstacle.

The network proposes the joints' angles, and `Feasible` moves them to the nearest that meet the
constraints. Training needs no solved examples: it lowers the bending of those feasible poses.
"""

import argparse

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import nn

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for fewer steps")
steps = 12 if parser.parse_args().quick else 100

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
LINKS, CENTRE, RADIUS = 6, torch.tensor([2.0, 1.8]), 1.0


def targets(count):
    return torch.tensor([3.2, 2.2]) + torch.rand(count, 2) * torch.tensor([0.8, 1.2])


def joints(angles):
    headings = angles.cumsum(1)
    return torch.stack([headings.cos(), headings.sin()], 2).cumsum(1)


def reach(angles, target):
    return joints(angles)[:, -1] - target


def avoid(angles, target):
    """The joints and the middles of the links stay out of the disc."""
    ends = joints(angles)
    points = torch.cat([ends, (ends[:, 1:] + ends[:, :-1]) / 2], 1)
    return RADIUS**2 - (points - CENTRE).square().sum(2)


def bending(angles, target):
    return angles.square().sum(1)


net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, LINKS))
layer, unseen = sosp.Feasible(reach, avoid), targets(200)
with torch.no_grad():
    first_poses = layer.eval()(net(unseen), unseen)

optimizer = sosp.SCPD(net.parameters())
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
layer.train()
for _ in range(steps):
    target = targets(32)
    optimizer.constrain(bending(layer(net(target), target), target).mean()).backward()
    optimizer.step()
    optimizer.zero_grad()
    schedule.step()

with torch.no_grad():
    poses = layer.eval()(net(unseen), unseen)
    minima = sosp.argmin(bending, poses, unseen, equalities=reach, inequalities=avoid)
untrained, learned, solved = (
    bending(angles, unseen).mean().item() for angles in (first_poses, poses, minima)
)
miss = reach(poses, unseen).abs().max().item()
clearance = (RADIUS**2 - avoid(poses, unseen).max().item()) ** 0.5 - RADIUS
print(f"On 200 new targets, the hand misses by at most {miss:.0e}.")
print(f"The least clearance from the obstacle is {clearance:.0e}.")
print(f"Mean bending: {untrained:.3f} untrained, {learned:.3f} trained, {solved:.3f} by argmin")

figure = Figure(figsize=(8, 3.8), layout="constrained")
panels = {"Untrained: feasible already": first_poses, "Trained: bent less": poses}
for axes, (title, angles) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
    axes.add_patch(Circle(CENTRE.tolist(), RADIUS, color="0.8"))
    for points in nn.functional.pad(joints(angles[:6]), (0, 0, 1, 0)):
        axes.plot(*points.T, marker="o", markersize=3)
    axes.plot(*unseen[:6].T, "k*", markersize=9)
    axes.set(title=title, aspect="equal")
figure.savefig("arm.png")
print("The plot is in arm.png.")
