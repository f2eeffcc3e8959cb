"""Teach DistilGPT2 to predict Python, while its predictions of English drift only so far.

The drift is the KL divergence from the original model, in nats a token. The code is the standard
library's and the prose is Python's manual, so only the model is downloaded. It takes about two
minutes on one core.
"""

import argparse
import copy
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
import transformers
from matplotlib.figure import Figure
from tqdm import trange

import torchsosp as sosp

MODEL, BOUND, LENGTH = "distilbert/distilgpt2", 0.05, 32

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny random model: no download")
quick = parser.parse_args().quick
steps, rows = (150, 8) if quick else (80, 2)

torch.manual_seed(0)
sources = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-d]*.py"))
code = " ".join(path.read_text(encoding="utf-8") for path in sources)
prose = " ".join(page for _, page in sorted(topics.items()))
# GPT-2 would spend a token on every space of an indentation.
code, prose = (" ".join(text.split()) for text in (code, prose))
if quick:
    code, prose = (list(text[:200_000].encode("ascii", "ignore")) for text in (code, prose))
    sizes = {"vocab_size": 128, "n_positions": LENGTH, "n_embd": 32, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)
    model = transformers.GPT2LMHeadModel(config)
else:
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    code, prose = tokenizer([code, prose], verbose=False).input_ids
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
    model.requires_grad_(False)
    model.transformer.h[3:].requires_grad_(True)  # the upper half: 21 million weights
model.eval()  # dropout would count as drift
original = copy.deepcopy(model).requires_grad_(False)


def split(tokens):
    """Cut a text into snippets, and hold 32 of them out."""
    snippets = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    snippets = snippets[torch.randperm(len(snippets))]
    return snippets[32:], snippets[:32]


def predict(network, snippets):
    return network(snippets, use_cache=False).logits


def measure(code, prose, reference):
    """The loss on the code, and the drift on the prose from the original's predictions."""
    on_code, on_prose = predict(model, torch.cat([code, prose])).chunk(2)
    loss = F.cross_entropy(on_code[:, :-1].flatten(0, 1), code[:, 1:].flatten())
    return loss, stay_close(on_prose, reference) + BOUND


@torch.no_grad()
def evaluate():
    chunks = zip(held_out_code.split(8), held_out_prose.split(8), strict=True)
    figures = [measure(code, prose, predict(original, prose)) for code, prose in chunks]
    return torch.tensor(figures).mean(0)


(training_code, held_out_code), (training_prose, held_out_prose) = split(code), split(prose)
stay_close = sosp.KLBound(BOUND, name="drift")
loss_before, drift_before = evaluate()

optimizer = sosp.SCPD(model.parameters(), [stay_close])  # frozen parameters are left out
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
history = []
for _ in trange(steps, desc="Training", disable=None):
    code = training_code[torch.randint(len(training_code), (rows,))]
    prose = training_prose[torch.randint(len(training_prose), (rows,))]
    loss, drift = measure(code, prose, predict(original, prose))
    history.append((loss.item(), drift.item()))
    optimizer.constrain(loss).backward()
    optimizer.step()
    optimizer.zero_grad()
    scheduler.step()

loss, drift = evaluate()
print(f"Perplexity of held-out code: {loss_before.exp():.1f} before, {loss.exp():.1f} after.")
print(f"Drift on held-out prose: {drift:.3f} nats a token (bound {BOUND}).")

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
losses, drifts = torch.tensor(history).T
left.plot(losses)
left.set(xlabel="step", ylabel="loss on the batch of code")
right.plot(drifts)
right.axhline(BOUND, color="gray", linestyle="--", label="bound")
right.set(xlabel="step", ylabel="drift on the batch of prose")
right.legend()
figure.savefig("finetune_drift.png")
print("The plot is in finetune_drift.png.")
