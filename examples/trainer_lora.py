"""LoRA on DistilGPT2 with the Hugging Face Trainer, under a bound on the drift from the original.

The model learns the standard library's code. On Python's manual, its KL divergence from the model
without adapters stays near the bound. The recipe is the Trainer's own: AdamW, with its rate, decay,
warm-up and clipping.
"""

import argparse
import sysconfig
import tempfile
from pathlib import Path
from pydoc_data.topics import topics

import peft
import torch
import transformers
from matplotlib.figure import Figure

import torchsosp as sosp

MODEL, BOUND, LENGTH = "distilbert/distilgpt2", 0.05, 32

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny random model: no download")
quick = parser.parse_args().quick

torch.manual_seed(0)
sources = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-d]*.py"))
texts = [" ".join(path.read_text(encoding="utf-8") for path in sources), " ".join(topics.values())]
texts = [" ".join(text.split())[:200_000] for text in texts]
if quick:
    tokens = [list(text.encode("ascii", "ignore")) for text in texts]
    sizes = {"vocab_size": 128, "n_positions": LENGTH, "n_embd": 32, "n_layer": 1, "n_head": 2}
    base = transformers.GPT2LMHeadModel(transformers.GPT2Config(eos_token_id=0, **sizes))
else:
    tokens = transformers.AutoTokenizer.from_pretrained(MODEL)(texts, verbose=False).input_ids
    base = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
for module in base.modules():
    if isinstance(module, torch.nn.Dropout):
        module.p = 0.0  # it would count as drift
model = peft.get_peft_model(base, peft.LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True))
code, prose = (torch.tensor(ids).unfold(0, LENGTH, LENGTH) for ids in tokens)
pairs = [{"code": one, "prose": other} for one, other in zip(code, prose, strict=False)]

drift = sosp.KLBound(BOUND, name="drift")
drifts = []  # of each batch, for the plot


class DriftTrainer(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        with torch.no_grad(), self.model.disable_adapter():
            original = model(inputs["prose"]).logits
        excess = drift(model(inputs["prose"]).logits, original)
        drifts.append(excess.item() + BOUND)
        return model(inputs["code"], labels=inputs["code"]).loss


with tempfile.TemporaryDirectory() as folder:
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=60 if quick else 100,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        learning_rate=2e-3,
        weight_decay=0.01,
        warmup_steps=5,
        lr_scheduler_type="cosine",
        logging_steps=10,
        remove_unused_columns=False,
        save_strategy="no",
        report_to="none",
    )
    trainer = DriftTrainer(model, arguments, train_dataset=pairs)
    sosp.constrain_trainer(trainer, [drift])
    trainer.train()

logs = [log for log in trainer.state.log_history if "loss" in log]
print(
    f"Loss on code: {logs[0]['loss']:.2f} in the first steps, {logs[-1]['loss']:.2f} in the last."
)
print(f"The last batch's drift exceeds {BOUND} by {logs[-1]['sosp/violation/drift']:.3f}.")

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot([log["step"] for log in logs], [log["loss"] for log in logs], ".-")
left.set(xlabel="step", ylabel="loss on code")
right.plot(drifts)
right.axhline(BOUND, color="gray", linestyle="--", label="bound")
right.set(xlabel="batch", ylabel="drift on the batch of prose")
right.legend()
figure.savefig("trainer_lora.png")
print("The plot is in trainer_lora.png.")
