"""Recover a few point sources from photon counts, with an l_p penalty for p = 1/2.

The loss has a logarithm and a square root, so it is undefined at negative intensities and has no
derivative at 0. SOABM only ever evaluates it at positive ones. This is appendix A.1 of
Dvurechensky and Staudigl, "Barrier algorithms for constrained non-convex optimization".
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="recover a shorter signal")
size, sources, detectors = (40, 3, 30) if parser.parse_args().quick else (150, 8, 100)
POWER, STRENGTH = 0.5, 2.0

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
truth = torch.zeros(size)
truth[torch.randperm(size)[:sources]] = 50 + 100 * torch.rand(sources)
sensing = (torch.rand(detectors, size) < 0.3).double()
counts = torch.poisson(sensing @ truth + 1)  # 1 is the background


def recover(strength):
    intensity = torch.full((size,), 10.0, requires_grad=True)

    def closure():
        rates = sensing @ intensity + 1
        return (rates - counts * rates.log()).sum() + strength * intensity.pow(POWER).sum()

    result = sosp.SOABM([intensity], [sosp.NonNegative(intensity)]).solve(closure)
    return intensity.detach(), result


(plain, _), (sparse, result) = recover(0), recover(STRENGTH)

print(result)
print(f"\nThere are {sources} sources.\nestimate            sources  relative error")
figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.subplots()
axes.vlines(range(size), 0, truth, color="gray", label="truth")
for name, found, marker in [("maximum likelihood", plain, "x"), ("l_p penalty", sparse, ".")]:
    error = (found - truth).norm() / truth.norm()
    print(f"{name:18}  {(found > 0.01).sum():7}  {error:14.4f}")
    axes.plot(found, marker, label=name)
axes.set(xlabel="position", ylabel="intensity")
axes.legend()
figure.savefig("poisson_recovery.png")
print("The plot is in poisson_recovery.png.")
