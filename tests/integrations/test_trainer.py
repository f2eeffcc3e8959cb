"""The stock Hugging Face Trainer, with LoRA, accumulation, clipping and checkpointing."""

import pytest
import torch

import torchsosp as sosp
from tests.optimizers import assert_identical


@pytest.fixture(autouse=True)
def forgotten_settings():
    yield
    state = pytest.importorskip("accelerate").state  # it keeps them in the process
    state.AcceleratorState._reset_state(reset_partial_state=True)
    state.GradientState._reset_state()


def trained(folder, resume=None, bound=0.06, **options):
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 8, "n_embd": 16, "n_layer": 2, "n_head": 2}
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, use_cache=False, **sizes)
    lora = peft.LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    model = peft.get_peft_model(transformers.GPT2LMHeadModel(config), lora)
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(3, (64, 8))]
    rare = sosp.Inequality(name="rare")
    optimizer = sosp.SCPD(model.parameters(), [rare])

    class Trainer(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
            rare(outputs.logits.softmax(-1)[..., 0].mean() - bound)
            loss = optimizer.constrain(loss)
            return (loss, outputs) if return_outputs else loss

    arguments = transformers.TrainingArguments(
        folder,
        **{"max_steps": 30, "warmup_steps": 2, "save_steps": 15, "logging_steps": 10},
        **{"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2, "use_cpu": True},
        **{"report_to": "none", "disable_tqdm": True, "max_grad_norm": 0.05, **options},
    )
    trainer = Trainer(
        model, arguments, train_dataset=rows, eval_dataset=rows[:8], optimizers=(optimizer, None)
    )
    sosp.log_to_trainer(optimizer, trainer)
    trainer.train(resume)
    return trainer, optimizer, [p.detach() for p in model.parameters() if p.requires_grad]


def rare_share(trainer):
    tokens = torch.stack([row["input_ids"] for row in trainer.train_dataset])
    return trainer.model.eval()(tokens).logits.softmax(-1)[..., 0].mean()


def test_training_logs_figures_and_resumes(tmp_path):
    trainer, optimizer, weights = trained(tmp_path / "whole")
    logs = [log for log in trainer.state.log_history if "loss" in log]
    assert [log["sosp/step"] for log in logs] == [10, 20, 30]
    assert 0 < logs[0]["sosp/multiplier/rare"] < logs[-1]["sosp/multiplier/rare"]
    assert logs[0]["sosp/value/rare"] == pytest.approx(logs[0]["sosp/violation/rare"])
    assert rare_share(trainer) < rare_share(trained(tmp_path, bound=1.0)[0])
    assert optimizer.stats["hessian_products"] > 0
    assert_identical(trained(tmp_path, str(tmp_path / "whole" / "checkpoint-15"))[2], weights)
    # Evaluation and recomputed activations change nothing.
    options = {"eval_strategy": "steps", "eval_steps": 30, "gradient_checkpointing": True}
    torch.testing.assert_close(trained(tmp_path, **options)[2], weights, atol=2e-2, rtol=0)


def plain_trainer(folder, bound, learning_rate=0.01, **given):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 2}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(eos_token_id=0, **sizes))
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(3, (64, 8))]

    class Trainer(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
            bound(outputs.logits.softmax(-1)[..., 0].mean() - 0.06)
            return loss

    options = {"max_steps": 40, "save_steps": 20, "use_cpu": True, "report_to": "none"}
    arguments = transformers.TrainingArguments(
        folder, learning_rate=learning_rate, disable_tqdm=True, **options
    )
    return Trainer(model, arguments, train_dataset=rows, **given)


def test_the_trainers_own_adamw_keeps_its_rate_meets_a_bound_and_resumes(tmp_path):
    def trained(resume=None):
        rare = sosp.Inequality(name="rare")
        trainer = plain_trainer(tmp_path, rare)
        optimizer = sosp.constrain_trainer(trainer, [rare])
        trainer.train(resume)
        assert optimizer.inner.param_groups[0]["initial_lr"] == 0.01
        assert rare_share(trainer) < 0.1  # it would be a third
        return list(trainer.model.parameters())

    assert_identical(trained(), trained(str(tmp_path / "checkpoint-20")))


def test_an_optimizer_class_of_ours_works_and_an_ignored_rate_is_named(tmp_path):
    rare = sosp.Inequality(name="rare")
    given = {"optimizer_cls_and_kwargs": (sosp.SCPD, {"constraints": [rare]})}
    trainer = plain_trainer(tmp_path, rare, **given)
    trainer.args.max_steps, optimizer = 2, sosp.constrain_trainer(trainer)
    with pytest.warns(UserWarning, match="ignores learning_rate=0.01"):
        trainer.train()
    assert optimizer.stats["step"] == 2 and "rare" in optimizer.multipliers
