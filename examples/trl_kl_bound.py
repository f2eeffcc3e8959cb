"""Fine-tune Pythia-14M in TRL's SFTTrainer under several KL bounds, and plot what each one buys.

The model learns Python's manual with LoRA. A bound says how far its predictions may move from the
original's, in nats a token, and the multiplier finds the weight of the KL penalty that keeps it.
"""

import argparse
import copy
import tempfile
from pydoc_data.topics import topics

import datasets
import peft
import torch
import transformers
import trl
from matplotlib.figure import Figure

import torchsosp as sosp

MODEL, LENGTH = "EleutherAI/pythia-14m", 32

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny random model: no download")
quick = parser.parse_args().quick
bounds = [0.03, 0.12] if quick else [0.03, 0.06, 0.12, None]

torch.manual_seed(0)
text = " ".join(" ".join(page for _, page in sorted(topics.items())).split())[:200_000]
if quick:
    tokenizer = transformers.ByT5Tokenizer(extra_ids=0)  # bytes, so it needs no files
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.GPTNeoXConfig(vocab_size=len(tokenizer), num_hidden_layers=1, **sizes)
    original = transformers.GPTNeoXForCausalLM(config)
    original.get_output_embeddings().weight.data.mul_(5)  # or LoRA could hardly move the logits
    text = text[:20_000]
else:
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    original = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
original.eval().requires_grad_(False)
snippets = torch.tensor(tokenizer(text, verbose=False).input_ids).unfold(0, LENGTH, LENGTH)
snippets = snippets[torch.randperm(len(snippets))]
held_out, training = (
    snippets[:32],
    datasets.Dataset.from_dict({"input_ids": snippets[32:].tolist()}),
)


class BoundedTrainer(trl.SFTTrainer):
    def compute_loss(self, model, inputs, *args, **kwargs):
        if self.drift is not None:
            # TRL's loss keeps no logits, so the bound has a forward pass of its own.
            tokens, mask = inputs["input_ids"], inputs["attention_mask"]
            logits = [one(tokens, attention_mask=mask).logits for one in (model, original)]
            self.drift(*logits, mask)
        return super().compute_loss(model, inputs, *args, **kwargs)


def fine_tune(bound, folder):
    arguments = trl.SFTConfig(
        folder,
        max_steps=70,
        per_device_train_batch_size=2,
        learning_rate=5e-3 if quick else 5e-4,
        bf16=False,  # slow on a CPU
        use_cpu=True,
        activation_checkpointing=False,
        logging_strategy="no",
        save_strategy="no",
        report_to="none",
    )
    torch.manual_seed(0)
    trainer = BoundedTrainer(
        copy.deepcopy(original),
        args=arguments,
        train_dataset=training,
        processing_class=tokenizer,
        peft_config=peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"),
    )
    trainer.drift = None if bound is None else sosp.KLBound(bound, name="drift")
    if bound is not None:
        sosp.constrain_trainer(trainer, [trainer.drift])
    trainer.train()
    return trainer.model.eval()


@torch.no_grad()
def evaluate(model):
    """The fall in the loss and the divergence from the original, on the held-out text."""
    after, before = (one(held_out, labels=held_out) for one in (model, original))
    return (before.loss - after.loss).item(), sosp.KLBound(0)(after.logits, before.logits).item()


with tempfile.TemporaryDirectory() as folder:
    results = {bound: evaluate(fine_tune(bound, folder)) for bound in bounds}

print("On held-out text, in nats a token:\nbound  drift   gain")
for bound, (gain, drift) in results.items():
    print(f"{bound or 'none':>5}  {drift:.3f}  {gain:.3f}")

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
limits = [bound for bound in bounds if bound is not None]
gains, drifts = zip(*(results[bound] for bound in limits), strict=True)
left.semilogx(limits, gains, "o-", label="with the bound")
if None in results:
    left.axhline(results[None][0], color="gray", linestyle="--", label="without")
left.set(xlabel="KL bound", ylabel="gain: the fall in held-out loss", ylim=(0, None))
right.loglog(limits, drifts, "o", label="held-out text")
right.loglog(limits, limits, color="gray", linestyle="--", label="bound")
right.set(xlabel="KL bound", ylabel="drift from the original")
left.legend()
right.legend()
figure.savefig("trl_kl_bound.png")
print("The plot is in trl_kl_bound.png.")
