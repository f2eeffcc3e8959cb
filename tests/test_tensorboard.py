"""What is logged comes back through TensorBoard's own reader."""

import copy
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchsosp as sosp


def problem(entries=3, optimizer_class=sosp.SCPD):
    x = torch.linspace(0.5, 1.5, entries).requires_grad_()
    constraints = [
        sosp.Equality(lambda: x.mean() - 0.5, name="mean"),
        sosp.Inequality(lambda: x - 0.6, name="cap"),
    ]
    target = torch.linspace(-2, 2, entries)
    return optimizer_class([x], constraints, seed=0), lambda: (x - target).square().mean()


def take(steps, optimizer, closure):
    return [optimizer.step(closure).item() for _ in range(steps)]


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0}).Reload()


def curve(folder, tag="loss"):
    return [(event.step, event.value) for event in read(folder).Scalars(tag)]


def steps_in(folder):
    return [step for step, _ in curve(folder)]


def test_reader_gets_back_every_figure_and_multiplier(tmp_path):
    optimizer, closure = problem()
    expected = {}
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        for step in range(1, 6):
            loss = optimizer.step(closure).item()
            cap = optimizer.multipliers["cap"].tolist()
            figures = {
                **optimizer.stats,
                "loss": loss,
                "multiplier/mean": optimizer.multipliers["mean"].item(),
                "multiplier/cap": max(cap),
                **{f"multiplier/cap/{i}": value for i, value in enumerate(cap)},
            }
            for tag, value in figures.items():
                if tag != "step" and math.isfinite(value):
                    expected.setdefault(tag, {})[step] = value
    assert {"violation/mean", "violation/cap", "value/cap", "step_norm"} <= set(expected)
    assert any(expected["multiplier/cap"].values())
    assert set(read(tmp_path).Tags()["scalars"]) == set(expected)
    for tag, values in expected.items():
        assert dict(curve(tmp_path, tag)) == pytest.approx(values, rel=1e-6)


def test_every_thins_the_log_and_closing_ends_it(tmp_path):
    optimizer, closure = problem()
    handle = sosp.log_to_tensorboard(optimizer, str(tmp_path), every=3)
    take(7, optimizer, closure)
    handle.close()
    take(3, optimizer, closure)
    handle.close()
    assert steps_in(tmp_path) == [3, 6]


def test_steps_of_solve_are_logged(tmp_path):
    optimizer, closure = problem(optimizer_class=sosp.ICPD)
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        result = optimizer.solve(closure, max_steps=4)
    assert steps_in(tmp_path) == list(range(1, result.steps + 1))


def test_a_given_writer_is_flushed_and_left_open(tmp_path):
    optimizer, closure = problem()
    with SummaryWriter(tmp_path) as writer:
        with sosp.log_to_tensorboard(optimizer, writer):
            take(2, optimizer, closure)
        assert steps_in(tmp_path) == [1, 2]
        assert writer.file_writer is not None


def test_an_exception_keeps_the_steps_before_it(tmp_path):
    optimizer, closure = problem()
    with pytest.raises(sosp.NonFiniteError), sosp.log_to_tensorboard(optimizer, tmp_path):
        take(2, optimizer, closure)
        optimizer.step(lambda: closure() * math.nan)
    assert steps_in(tmp_path) == [1, 2]


def test_a_resumed_run_replaces_the_steps_after_its_checkpoint(tmp_path):
    optimizer, closure = problem()
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        kept = take(3, optimizer, closure)
        checkpoint = copy.deepcopy(optimizer.state_dict())
        take(4, optimizer, closure)
    # Files are read in the order of their names, which hold the second at which they were opened.
    (first_file,) = tmp_path.iterdir()
    first_file.rename(tmp_path / "events.out.tfevents.0")
    optimizer, closure = problem()
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        optimizer.load_state_dict(checkpoint)
        resumed = take(2, optimizer, closure)
    assert curve(tmp_path) == list(enumerate(kept + resumed, start=1))


def test_a_huge_multiplier_gets_one_curve_and_a_histogram(tmp_path):
    optimizer, closure = problem(entries=100_000)
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        take(1, optimizer, closure)
        largest = optimizer.multipliers["cap"].max().item()
        take(1, optimizer, closure)
    log = read(tmp_path)
    assert [tag for tag in log.Tags()["scalars"] if "multiplier/cap" in tag] == ["multiplier/cap"]
    (event,) = log.Histograms("multiplier_histogram/cap")
    assert event.histogram_value.num == 100_000
    assert event.histogram_value.max == pytest.approx(largest)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 50_000


@pytest.mark.parametrize("rank", [0, 1])
def test_only_rank_zero_writes(tmp_path, monkeypatch, rank):
    optimizer, closure = problem()

    def join_group(*_):
        monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
        monkeypatch.setattr(torch.distributed, "get_rank", lambda *_: rank)

    # Hooks run in order, so the log sees a process group and the step itself does not.
    optimizer.register_step_post_hook(join_group)
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        take(1, optimizer, closure)
    assert len(list(tmp_path.iterdir())) == (1 if rank == 0 else 0)


def test_bad_arguments_are_refused_before_any_step(tmp_path):
    optimizer, _ = problem()
    for every in (0, -1, 2.5):
        with pytest.raises(ValueError, match="every must be"):
            sosp.log_to_tensorboard(optimizer, tmp_path, every=every)
    with pytest.raises(TypeError, match="SummaryWriter or the path"):
        sosp.log_to_tensorboard(optimizer, None)
    with pytest.raises(TypeError, match="torchsosp optimizer, not SGD"):
        sosp.log_to_tensorboard(torch.optim.SGD([torch.zeros(1)]), tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(FileExistsError):
        sosp.log_to_tensorboard(optimizer, tmp_path / "file")


def test_the_layout_and_audits_are_logged(tmp_path):
    x, cap = torch.zeros((), requires_grad=True), sosp.Inequality(name="cap")
    optimizer = sosp.SCPD([x], [cap])

    def closure(noise=0.0):
        cap(x + noise)
        return x.square()

    chunks = [lambda noise=noise: closure(noise) for noise in torch.arange(6.0) / 7]
    with sosp.log_to_tensorboard(optimizer, tmp_path):
        take(3, optimizer, closure)
        reports = [sosp.audit(chunks, [cap]), optimizer.calibrate([closure], chunks)]
    sosp.audit(chunks, [cap])
    expected = [(3, pytest.approx(report.upper["cap"].item())) for report in reports]
    assert curve(tmp_path, "audit/cap/upper") == expected
    events = read(tmp_path)
    assert "holds" in str(events.Tensors("audit/text_summary")[-1])
    layout = str(events.Tensors("custom_scalars__config__"))
    assert "^violation/.*" in layout and "^multiplier/.*" in layout
