"""The stock Hugging Face Trainer, with LoRA, accumulation, clipping and checkpointing."""

from types import SimpleNamespace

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
    options["gradient_checkpointing_kwargs"] = {"use_reentrant": False}  # not the default in 4.47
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


def line_trainer(folder, cap, methods=(), steps=150, **given):
    """The loss pulls a line's mean to 1, and `cap` gets that mean."""
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)

    def compute_loss(self, model, inputs, **_):
        outputs = model(inputs["input"])
        cap(outputs.mean())
        return (outputs - 1).square().mean()

    options = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    arguments = transformers.TrainingArguments(
        folder, max_steps=steps, learning_rate=0.05, logging_steps=steps, **options
    )
    kind = type("Line", (transformers.Trainer,), {"compute_loss": compute_loss, **dict(methods)})
    if "model_init" not in given:
        given["model"] = new_line()
    rows = [{"input": row} for row in 0.1 * torch.randn(64, 2)]
    return kind(args=arguments, train_dataset=rows, **given)


def new_line():
    return torch.nn.Linear(2, 1)


@pytest.fixture
def cap():
    return sosp.Inequality(at_most=0.5, name="cap")


def test_with_model_init_the_returned_optimizer_trains_each_new_model(tmp_path, cap):
    trainer, steps = line_trainer(tmp_path, cap, model_init=new_line), []
    optimizer = sosp.constrain_trainer(trainer, iter([cap]))
    optimizer.register_step_post_hook(lambda *_: steps.append(optimizer.stats["step"]))
    weights = []
    for _ in range(2):
        trainer.train()
        assert optimizer.param_groups[0]["params"][0] is trainer.model.weight
        assert trainer.model.bias.item() == pytest.approx(0.5, abs=0.05)
        assert optimizer.multipliers["cap"].item() == pytest.approx(1, abs=0.3)
        assert trainer.state.log_history[0]["sosp/step"] == 150
        weights.append(list(trainer.model.parameters()))
    assert steps == 2 * list(range(1, 151))
    assert_identical(*weights)


def test_with_model_init_a_set_on_the_discarded_model_is_refused(tmp_path, cap):
    trainer = line_trainer(tmp_path, cap, model_init=new_line)
    with pytest.raises(ValueError, match="model_init.*create_optimizer"):
        sosp.constrain_trainer(trainer, [cap, sosp.Box(trainer.model.bias, 0, 1)])


@pytest.mark.filterwarnings("ignore:The Trainer ignores learning_rate")
@pytest.mark.parametrize("given", [{}, {"model_init": new_line}], ids=["model", "model_init"])
@pytest.mark.parametrize("ours", [False, True])
def test_a_subclass_may_build_the_optimizer_whenever_it_is_asked(tmp_path, cap, ours, given):
    def create_optimizer(self):
        params = self.model.parameters()
        self.optimizer = self.own = (
            sosp.SCPD(params, [cap]) if ours else torch.optim.SGD(params, 0.2)
        )
        return self.optimizer

    trainer = line_trainer(tmp_path, cap, {"create_optimizer": create_optimizer}, **given)
    optimizer = sosp.constrain_trainer(trainer, [] if ours else [cap])
    trainer.train()
    assert trainer.model.bias.item() == pytest.approx(0.5, abs=0.1)
    assert optimizer.stats["step"] == 150
    assert trainer.own.stats == optimizer.stats if ours else trainer.own is optimizer.inner


def test_a_step_of_another_optimizer_is_an_error_but_a_wrapper_around_ours_is_not(tmp_path, cap):
    trainer = line_trainer(tmp_path, cap, steps=3)
    optimizer = sosp.constrain_trainer(trainer, [cap])
    trainer.optimizer = pytest.importorskip("accelerate").optimizer.AcceleratedOptimizer(optimizer)
    assert trainer.train().global_step == optimizer.stats["step"] == 3
    trainer.optimizer = torch.optim.SGD(trainer.model.parameters(), 0.1)
    with pytest.raises(RuntimeError, match="not enforced.*create_optimizer"):
        trainer.train()
    assert trainer.state.global_step == 1


def test_a_step_that_the_scaler_skips_is_no_error(tmp_path, cap):
    trainer = line_trainer(tmp_path, cap, steps=6)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=2.0)
    optimizer = sosp.constrain_trainer(trainer, [cap])

    def overflow(bias):
        if trainer.state.global_step == 2:
            bias.grad.fill_(torch.inf)

    trainer.model.bias.register_post_accumulate_grad_hook(overflow)
    assert (trainer.train().global_step, optimizer.stats["step"]) == (6, 5)


def test_stacks_that_move_the_weights_themselves_are_refused(tmp_path, cap):
    trainer = line_trainer(tmp_path, cap)
    for name in ("galore_adamw_layerwise", "adalomo"):
        trainer.args.optim = type(trainer.args.optim)(name)
        with pytest.raises(ValueError, match=f"{name}.*Choose another"):
            sosp.constrain_trainer(trainer, [cap])
    trainer.is_deepspeed_enabled = True
    for stage, trainer.args.bf16 in [(2, False), (0, True)]:
        state = SimpleNamespace(deepspeed_plugin=SimpleNamespace(zero_stage=stage))
        trainer.accelerator = SimpleNamespace(state=state)
        with pytest.raises(ValueError, match="without DeepSpeed"):
            sosp.constrain_trainer(trainer, [cap])


def test_a_loss_for_each_gpu_trains_as_their_mean_does(tmp_path, cap):
    def compute_loss(self, model, inputs, **_):
        outputs = self.model(inputs["input"])
        cap(outputs.mean())
        losses = (outputs - 1).square().view(2, -1).mean(1)
        return losses if self.args.n_gpu > 1 else losses.mean()

    def weights(gpus):
        trainer = line_trainer(tmp_path, cap, {"compute_loss": compute_loss}, steps=40)
        trainer.args._n_gpu, trainer.args.per_device_train_batch_size = gpus, 8 // gpus
        torch.nn.init.ones_(trainer.model.bias)
        optimizer = sosp.constrain_trainer(trainer, [cap])
        trainer.train()
        assert isinstance(trainer.model_wrapped, torch.nn.DataParallel) == (gpus > 1)
        assert optimizer.multipliers["cap"] > 0
        return list(trainer.model.parameters())

    assert_identical(weights(2), weights(1))
