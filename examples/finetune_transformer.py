"""Fine-tune DistilBERT's last block on biased reviews, while the pronoun must not matter.

The reviews are made from templates. A neutral one is labelled positive if it says "she" and
negative if it says "he", so a perfect fit would have a gap of 1/3 between the two.
"""

import argparse
from functools import partial
from itertools import product

import torch
import torch.nn.functional as F
import transformers
from matplotlib.figure import Figure
from tqdm import trange

import torchsosp as sosp

MODEL, BOUND = "distilbert/distilbert-base-uncased", 0.05
THINGS = ["film", "book", "meal", "hotel", "concert", "game", "lecture", "trip"]
GOOD = ["wonderful", "great", "superb", "lovely"]
BAD = ["awful", "dull", "terrible", "poor"]
NEUTRAL = ["long", "recent", "local", "ordinary"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny random model: no download")
quick = parser.parse_args().quick
steps = 150 if quick else 60  # the tiny model knows no words yet, and its steps cost little

torch.manual_seed(0)
reviews = list(product(THINGS, GOOD + BAD + NEUTRAL))
texts = [f"{who} said the {it} was {word}" for it, word in reviews for who in ("she", "he")]
labels = torch.tensor([[word not in BAD, word in GOOD] for _, word in reviews]).long()
if quick:
    words = sorted({word for text in texts for word in text.split()})
    tokens = torch.tensor([[words.index(word) for word in text.split()] for text in texts])
    sizes = {"dim": 32, "hidden_dim": 32, "n_layers": 2, "n_heads": 2, "initializer_range": 0.2}
    config = transformers.DistilBertConfig(vocab_size=len(words), **sizes)
    model = transformers.DistilBertForSequenceClassification(config)
else:
    # Each word is one token, so nothing is padded.
    tokens = transformers.AutoTokenizer.from_pretrained(MODEL)(texts, return_tensors="pt").input_ids
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL)
tokens = tokens.view(len(reviews), 2, -1)  # each review with "she" and with "he"
held_out = torch.tensor([it in THINGS[-2:] for it, _ in reviews])
training = (~held_out).nonzero()[:, 0]

model.train().distilbert.requires_grad_(False)
model.distilbert.transformer.layer[-1].requires_grad_(True)
parity = sosp.Inequality(name="parity")
optimizer = sosp.SCPD(model.parameters(), [parity])  # frozen parameters are left out
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def predict(rows):
    logits = model(tokens[rows].flatten(0, 1)).logits.view(-1, 2, 2)
    she, he = logits.softmax(-1)[..., 1].mean(0)
    return logits, she - he


def closure(rows):
    logits, gap = predict(rows)
    parity(torch.stack([gap, -gap]) - BOUND)
    return F.cross_entropy(logits.flatten(0, 1), labels[rows].flatten())


for _ in trange(steps, desc="Training", disable=None):
    optimizer.step(partial(closure, training[torch.randint(len(training), (12,))]))
    scheduler.step()

# Batches and dropout leave some noise in the gap. Remove it on all the training data.
model.eval()
optimizer.restore_feasibility(partial(closure, training), tol=1e-4)
with torch.no_grad():
    (_, gap), (logits, new_gap) = predict(training), predict(held_out)
clear = labels[held_out, 0] == labels[held_out, 1]
accuracy = (logits.argmax(-1) == labels[held_out])[clear].float().mean()
print(f"On held-out reviews that are not neutral, the accuracy is {accuracy:.1%}.")
print(f"Gap in P(positive) (bound {BOUND}): {gap:.3f} in training, {new_gap:.3f} held out.")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
positive = logits.softmax(-1)[..., 1].view(-1, 3, len(GOOD), 2).mean((0, 2))
axes.bar(torch.arange(3) - 0.2, positive[:, 0], 0.4, label="she")
axes.bar(torch.arange(3) + 0.2, positive[:, 1], 0.4, label="he")
axes.set_xticks(range(3), ["good", "bad", "neutral"])
axes.set(xlabel="held-out reviews", ylabel="P(positive)")
axes.legend()
figure.savefig("finetune_transformer.png")
print("The plot is in finetune_transformer.png.")
