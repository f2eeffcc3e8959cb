"""Learn x' = A x from a few noisy transitions, with a proof of stability at every iterate.

If P ⪰ I and RATE² P - Aᵀ P A ⪰ 0, then xᵀ P x shrinks at each step, and no eigenvalue of A is
larger than RATE. NCPDIPM learns A and P together. Plain least squares gives a model that explodes.
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="learn a smaller system")
size = 3 if parser.parse_args().quick else 6
RATE = 0.98

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
truth = 0.97 * torch.linalg.qr(torch.randn(size, size)).Q
before = torch.randn(3 * size, size)
after = before @ truth.T + 0.3 * torch.randn(3 * size, size)

identity = torch.eye(size)
A, free = torch.zeros(size, size, requires_grad=True), (2 * identity).requires_grad_()


def lyapunov():
    P = (free + free.T) / 2
    # The upper bound fixes the scale of P, and limits how far a state can grow before it decays.
    return torch.stack([RATE**2 * P - A.T @ P @ A, P - identity, 10 * identity - P])


optimizer = sosp.NCPDIPM([A, free], [sosp.Semidefinite(lyapunov, name="lyapunov")])
result = optimizer.solve(lambda: (before @ A.T - after).square().mean())

least_squares = torch.linalg.lstsq(before, after).solution.T
models = {"truth": truth, "least squares": least_squares, "NCPDIPM": A.detach()}
print(result)
print("\nmodel          spectral radius  distance from the truth")
figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
for name, matrix in models.items():
    radius = torch.linalg.eigvals(matrix).abs().max()
    print(f"{name:13}  {radius:15.4f}  {(matrix - truth).norm():23.4f}")
    axes.semilogy([(matrix.matrix_power(k) @ before[0]).norm() for k in range(60)], label=name)
axes.set(xlabel="time", ylabel="norm of the predicted state")
axes.legend()
figure.savefig("stable_dynamics.png")
print("The plot is in stable_dynamics.png.")
