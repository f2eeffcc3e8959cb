"""Adam stalls at a saddle, `certify` says so, and ICPD leaves it."""

import argparse

import torch
from torch import nn

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="this example is always quick")
parser.parse_args()

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
target = torch.diag(torch.tensor([3.0, 2.0, 0.5]))
best = 0.5**2  # a rank of 2 can do no better than to leave out the smallest entry
model = nn.Sequential(nn.Linear(3, 2, bias=False), nn.Linear(2, 3, bias=False))
with torch.no_grad():  # the second hidden unit starts at zero, and so never gets a gradient
    model[0].weight[1] = model[1].weight[:, 1] = 0


def closure():
    return (model(torch.eye(3)) - target).square().sum()


adam = torch.optim.Adam(model.parameters(), lr=0.05)
for _ in range(600):
    adam.zero_grad()
    closure().backward()
    adam.step()

stuck = sosp.certify(model.parameters(), closure)
print(f"Adam ends with loss {closure():.4f}, where {best} is possible.\n{stuck}\n")
result = sosp.ICPD(model.parameters()).solve(closure)
print(f"ICPD: {result}")
