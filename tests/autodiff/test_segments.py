"""A measurement's products are exact, and take little more memory than a gradient."""

import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import torchsosp as sosp
from tests.autodiff.test_traps import DATA, EXACT, Cube, OnceCube, mlp
from tests.known import normal
from tests.releases import needs_visible_hooks
from torchsosp.autodiff.evaluation import Depth, measuring
from torchsosp.autodiff.live import attention, lean, segments
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem


class Transformer(nn.Module):
    def __init__(self, width=8, layers=2, words=11, **options):
        super().__init__()
        self.table, self.options = nn.Embedding(words, width), options or {"is_causal": True}
        self.mixers = nn.ModuleList(nn.Linear(width, 3 * width) for _ in range(layers))
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width),
                nn.Linear(width, 4 * width),
                nn.GELU(),
                nn.Linear(4 * width, width),
            )
            for _ in range(layers)
        )

    def layer(self, x, mixer, block):
        mixed = mixer(F.layer_norm(x, x.shape[-1:])).unflatten(-1, (3, 4, -1))
        q, k, v = mixed.permute(2, 0, 3, 1, 4)
        if self.options.get("enable_gqa"):
            k, v = k[:, :2], v[:, :2]
        x = x + F.scaled_dot_product_attention(q, k, v, **self.options).transpose(1, 2).flatten(2)
        return x + block(x)

    def forward(self, tokens, run=lambda layer, *given: layer(*given)):
        x = self.table(tokens)
        for mixer, block in zip(self.mixers, self.blocks, strict=True):
            x = run(self.layer, x, mixer, block)
        logits = F.linear(x / 4, self.table.weight).flatten(0, 1)
        return F.cross_entropy(logits, tokens.roll(1, 1).flatten())


TOKENS = torch.arange(14).view(2, 7) % 11
EMPTY_ROW = torch.ones(7, 7).tril(-1).bool()


def recomputed(layer, *given):
    return checkpoint(layer, *given, use_reentrant=False)


CASES = {name: case for name, case in EXACT.items() if not name.startswith("compiled")} | {
    "causal, tied": (Transformer, lambda m: m(TOKENS)),
    "checkpointed": (Transformer, lambda m: m(TOKENS, recomputed)),
    "a row without keys": (lambda: Transformer(attn_mask=EMPTY_ROW), lambda m: m(TOKENS)),
    "bias": (lambda: Transformer(attn_mask=normal(2, 4, 7, 7), scale=0.3), lambda m: m(TOKENS)),
    "grouped queries": (lambda: Transformer(enable_gqa=True), lambda m: m(TOKENS)),
    "log_softmax": (mlp, lambda m: m(DATA).log_softmax(-2)),
    "SiLU": (lambda: mlp(nn.SiLU()), lambda m: m(DATA)),
    "SiLU in place": (lambda: mlp(nn.SiLU(inplace=True)), lambda m: m(DATA)),
    "Mish, transposed": (mlp, lambda m: F.mish(m(DATA).mT)),
    "GELU by tanh": (lambda: mlp(nn.GELU("tanh")), lambda m: m(DATA)),
    "norm of the data": (lambda: nn.LayerNorm(DATA.shape[-2:], bias=False), lambda m: m(DATA)),
    "norm of one row": (lambda: nn.LayerNorm(DATA.shape), lambda m: m(m(DATA))),
    "in place": (lambda: mlp(nn.ELU(inplace=True)), lambda m: m(DATA)),
    "used twice": (mlp, lambda m: m(Cube.apply(m(DATA)))),
}


@pytest.fixture
def cut_often(monkeypatch):
    monkeypatch.setattr(segments, "_FEWEST_BYTES", 0)
    monkeypatch.setattr(attention, "_FEWEST_SCORES", 0)
    monkeypatch.setattr(lean, "_FEWEST_ENTRIES", 24)

    def at_every(nodes):
        monkeypatch.setattr(segments, "_cuts", lambda o, *_: [*range(0, len(o), nodes), len(o)])

    return at_every


@pytest.mark.parametrize("nodes", [1, 7])
@pytest.mark.parametrize("name", CASES)
def test_the_products_are_those_of_a_whole_double_backward(name, nodes, cut_often):
    cut_often(nodes)
    torch.manual_seed(0)
    model, forward, level = CASES[name][0]().double(), CASES[name][1], sosp.Equality()
    parameters = FlatParameters(list(model.parameters()))
    direction, y = normal(parameters.size), normal(1)

    def closure():
        torch.manual_seed(1)
        outputs = forward(model)
        level(outputs.cos().mean())
        return outputs.sin().sum()

    def products(at):
        stiff = at.hessian(y, stiffness=lambda change: 3 * change)
        return at.hessian(y)(direction), stiff(direction), at.jvp(direction), at.gradient(y)

    problem = Problem(parameters, [level], 0)
    with problem.using(closure):
        expected = products(problem.evaluate())
    with problem.using(closure, pooling=True), measuring(Depth.PRODUCTS):
        found = products(at := problem.evaluate())
        assert at._segments is not None and not problem.fallback.active
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(("function", "sound"), [(Cube, True), (OnceCube, False)])
def test_a_missing_double_backward_is_noticed_in_any_segment(function, sound, cut_often, recwarn):
    cut_often(2)
    model = mlp().double()
    optimizer = sosp.SCPD(model.parameters())
    optimizer.constrain(function.apply(model(DATA)).square().mean())
    assert [("no second derivative" in str(one.message)) for one in recwarn] == [True] * (not sound)


def test_attention_in_bfloat16_has_the_curvature_of_float64_although_the_keys_share_much():
    q, k, v, upstream, direction = (normal(1, 2, 64, 8, seed=at).bfloat16() for at in range(5))

    def curvature(dtype):
        inputs = [one.to(dtype).requires_grad_() for one in (q, k + 64, v)]
        output = F.scaled_dot_product_attention(*inputs, is_causal=True)
        with lean.twice_differentiable([output.grad_fn], curved=True):
            found = torch.autograd.grad(output, inputs, upstream.to(dtype), create_graph=True)
        return torch.stack(torch.autograd.grad(found, inputs, [direction.to(dtype)] * 3)).double()

    exact = curvature(torch.float64)
    assert (curvature(torch.bfloat16) - exact).norm() < 0.03 * exact.norm()


def test_krylov_steps_get_through_attention():
    model = Transformer()
    optimizer = sosp.SCPD(model.parameters(), subsolver="krylov")
    losses = [optimizer.step(lambda: model(TOKENS)) for _ in range(2)]
    assert losses[1] < losses[0] and not optimizer._problem.fallback.active


class Memory(TorchDispatchMode):
    """The peak of the bytes that operations have allocated and that are still held."""

    def __init__(self):
        super().__init__()
        self.held, self.peak = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if id(storage := tensor.untyped_storage()) not in self.held:
                self.held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.held.pop, id(storage))
                self.peak = max(self.peak, sum(self.held.values()))
        return result


@pytest.mark.parametrize("looping", [True, False], ids=["loop", "closure"])
def test_a_measuring_step_takes_at_most_half_as_much_memory_again_as_adamw(looping):
    def peak(build):
        with Memory() as memory:
            model, tokens = Transformer(32, 6, 64), torch.arange(1024).view(4, 256) % 64
            optimizer = build(model.parameters())
            if looping or build is not sosp.SCPD:
                getattr(optimizer, "constrain", lambda loss: loss)(model(tokens)).backward()
                optimizer.step()
            else:
                optimizer.step(lambda: model(tokens))
        assert build is not sosp.SCPD or optimizer.stats["hessian_products"] == 1
        return memory.peak

    assert peak(sosp.SCPD) < 1.5 * peak(torch.optim.AdamW)


@needs_visible_hooks
def test_measuring_a_checkpointed_model_keeps_most_of_what_checkpointing_saves():
    def peak(*run):
        with Memory() as memory:
            model, tokens = Transformer(32, 6, 64), torch.arange(1024).view(16, 64) % 64
            sosp.SCPD(model.parameters()).constrain(model(tokens, *run))
        return memory.peak

    assert peak(recomputed) < 0.6 * peak()
