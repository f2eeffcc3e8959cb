"""What a real device refuses, with the words in which the simulated one must refuse it."""

import torch


def _differentiate_recurrent(x, training):
    layer = torch.nn.GRU(2, 1).to(x.device).train(training)
    loss = layer(x)[0].square().sum()
    (gradient,) = torch.autograd.grad(loss, layer.weight_ih_l0, create_graph=True)
    gradient.sum().backward()


_SHARED = {
    "mixed operands": (lambda x: x + torch.ones(2), "two devices"),
    "a CPU target": (lambda x: torch.zeros(()).add_(x.sum()), "two devices"),
    "device indices": (lambda x: torch.ones(2)[x.long()], "two devices"),
    "a CPU generator": (lambda x: x.normal_(generator=torch.Generator()), "another device"),
    "numpy": (lambda x: x.numpy(), "numpy"),
}
REFUSALS = {
    "cuda": {
        **_SHARED,
        "double backward": (lambda x: _differentiate_recurrent(x, True), "not implemented"),
        "backward in eval": (lambda x: _differentiate_recurrent(x, False), "training mode"),
    },
    "mps": {
        **_SHARED,
        "float64": (lambda x: x.double(), "no float64"),
        "a tall QR": (lambda x: torch.linalg.qr(x.repeat(1000, 1)), "out of memory"),
        "take": (lambda x: x.take(x.long()), "no aten.take"),
        "eigh": (torch.linalg.eigh, "no aten._linalg_eigh"),
    },
}
