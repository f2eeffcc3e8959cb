"""TRL's trainers, with their own defaults for precision and recomputed activations."""

import copy

import pytest
import torch

import torchsosp as sosp
from tests.integrations.test_trainer import forgotten_settings  # noqa: F401

BOUND = 0.02
TEXTS = {
    "SFT": {"text": ["abababab", "babababa"]},
    "DPO": {"prompt": ["ab", "ba"], "chosen": ["abab", "baba"], "rejected": ["xyzx", "zyxz"]},
}


@pytest.mark.parametrize("kind, ours", [("SFT", False), ("SFT", True), ("DPO", False)])
def test_a_kl_bound_holds_and_is_logged(tmp_path, kind, ours):
    trl, transformers = pytest.importorskip("trl"), pytest.importorskip("transformers")
    torch.manual_seed(0)
    tokenizer = transformers.ByT5Tokenizer(extra_ids=0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=len(tokenizer), num_hidden_layers=1, **sizes)
    model, drift = transformers.LlamaForCausalLM(config), sosp.KLBound(BOUND, name="drift")
    original, drifts = copy.deepcopy(model).requires_grad_(False), []

    class Trainer(getattr(trl, f"{kind}Trainer")):
        def compute_loss(self, model, inputs, *args, **kwargs):
            logits = [one(inputs["input_ids"]).logits for one in (model, original)]
            drifts.append(drift(*logits, inputs["attention_mask"]).item() + BOUND)
            return super().compute_loss(model, inputs, *args, **kwargs)

    options = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    options |= {} if ours else {"learning_rate": 5e-3}
    trainer = Trainer(
        model,
        args=getattr(trl, f"{kind}Config")(tmp_path, max_steps=60, **options),
        train_dataset=pytest.importorskip("datasets").Dataset.from_dict(TEXTS[kind]),
        processing_class=tokenizer,
        optimizers=(sosp.SCPD(model.parameters(), [drift]) if ours else None, None),
        **({"ref_model": copy.deepcopy(original)} if kind == "DPO" else {}),
    )
    sosp.constrain_trainer(trainer, [] if ours else [drift])
    trainer.train()
    logs = [log for log in trainer.state.log_history if "loss" in log]
    assert trainer.accelerator.mixed_precision == "bf16" and model.is_activation_checkpointing
    assert drifts[-1] == pytest.approx(BOUND, rel=0.5)
    assert logs[-1]["sosp/multiplier/drift"] > 0 and logs[-1]["loss"] < logs[0]["loss"]
