"""Lightning with automatic optimization: fit a network whose output never falls as x[0] rises."""

import argparse

import lightning
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsosp as sosp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for a few steps only")
epochs = 8 if parser.parse_args().quick else 60


class Monotone(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0))
        self.rising = sosp.Monotonic(increasing=[0], name="rising")

    def training_step(self, batch, batch_idx):
        inputs, targets = batch
        outputs = self.network(inputs.requires_grad_())
        self.rising(outputs, inputs)
        return (outputs - targets).square().mean()

    def on_train_batch_end(self, outputs, batch, batch_idx):
        # Logging belongs here, as some optimizers also call training_step at trial points.
        stats = self.optimizers().stats
        self.log_dict({"loss": stats["loss"], "violation": stats["violation"]}, prog_bar=True)

    def configure_optimizers(self):
        optimizer = sosp.SCPD(self.parameters(), [self.rising])
        steps = self.trainer.estimated_stepping_batches
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


torch.manual_seed(0)
inputs = 4 * torch.rand(1024, 2) - 2
targets = (1.5 * inputs[:, 0]).sin() + 0.3 * inputs[:, 1]  # falls at both ends, by up to 0.28
loader = DataLoader(TensorDataset(inputs, targets), batch_size=64, shuffle=True)

model = Monotone()
trainer = lightning.Trainer(max_epochs=epochs, default_root_dir="runs", log_every_n_steps=8)
trainer.fit(model, loader)

path = torch.stack([torch.linspace(-2, 2, 21), torch.zeros(21)], 1)
fall = -model.network(path).diff().min().item()
error = (model.network(inputs) - targets).square().mean().item()
print(f"Mean squared error: {error:.3f}. Largest fall between two points (at most 0): {fall:.4f}.")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.plot(inputs[:, 0], targets - 0.3 * inputs[:, 1], ".", color="silver", label="targets")
axes.plot(path[:, 0], model.network(path).detach(), label="monotone network")
axes.set(xlabel="x[0]", ylabel="output at x[1] = 0")
axes.legend()
figure.savefig("lightning_training.png")
print("The plot is in lightning_training.png.")
