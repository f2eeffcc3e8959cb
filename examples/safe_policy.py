"""PPO under a cost limit, with Adam as the optimizer and no Lagrange rate to tune.

A cart is rewarded for its speed, and pays the square of it as a cost. Under a mean cost of 0.25 the
best policy cruises at 0.5. The constraint is PPO's own estimate of the new policy's cost.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsosp as sosp

LIMIT, CARTS, HORIZON, DISCOUNT, CLIP = 0.25, 128, 30, 0.8, 0.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for fewer rounds")
rounds = 100 if parser.parse_args().quick else 200

torch.manual_seed(0)
actor = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
limit = sosp.Inequality(name="cost")
optimizer = sosp.Constrained(torch.optim.Adam(actor.parameters(), 3e-3), [limit])
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)


def policy(speed):
    return torch.distributions.Normal(actor(speed[..., None])[..., 0], 0.3)


def advantages(signal):
    """Discounted sums, over their mean for each time step."""
    sums = signal.clone()
    for t in reversed(range(HORIZON - 1)):
        sums[t] += DISCOUNT * sums[t + 1]
    return sums - sums.mean(1, keepdim=True)


@torch.no_grad()
def roll_out():
    speeds, pushes = [torch.zeros(CARTS)], []
    for _ in range(HORIZON):
        pushes.append(policy(speeds[-1]).sample())
        speeds.append(0.6 * speeds[-1] + 0.4 * pushes[-1])
    speeds, pushes = torch.stack(speeds), torch.stack(pushes)
    return speeds[:-1], pushes, policy(speeds[:-1]).log_prob(pushes), speeds[1:]


history = []
for _ in range(rounds):
    states, pushes, old, reached = roll_out()
    reward, cost = reached.mean().item(), reached.square().mean().item()
    gain, harm = advantages(reached), advantages(reached.square())
    history.append((reward, cost))
    for carts in torch.randperm(CARTS).chunk(4):
        ratio = (policy(states[:, carts]).log_prob(pushes[:, carts]) - old[:, carts]).exp()
        clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
        loss = -torch.minimum(ratio * gain[:, carts], clipped * gain[:, carts]).mean()
        limit(cost + ((ratio - 1) * harm[:, carts]).mean() - LIMIT)
        optimizer.constrain(loss).backward()
        optimizer.step()
        optimizer.zero_grad()
    schedule.step()

print(f"Mean speed {reward:.2f} at a cost of {cost:.3f}, under a limit of {LIMIT}.")
print(f"The multiplier is {optimizer.multipliers['cost']:.2f}; in theory it is about 1.")
plt.figure(figsize=(6, 3.5), layout="constrained")
plt.plot(history, label=["reward", "cost"])
plt.axhline(LIMIT, color="gray", linestyle="--", label="limit")
plt.xlabel("round")
plt.legend()
plt.savefig("safe_policy.png")
