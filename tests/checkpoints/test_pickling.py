"""Pickles and copies in the current format."""

import copy
import io
import pickle

import pytest
import torch

import torchsosp as sosp
from tests.known import variable
from tests.optim.released import OPTIONS, Counting, Small
from tests.optimizers import assert_identical

every_way = pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("torchsosp") or name in sosp.__all__, f"{module}.{name}"
        return super().find_class(module, name)


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("form", OPTIONS)
def test_a_pickle_holds_no_internals_and_goes_on_as_the_original(form, steps):
    small = Small(form).run(steps)
    # Torch's own aside, a private attribute here is missing from the class's `_internals`.
    private = {name for name in small.optimizer.__getstate__() if name.startswith("_")}
    assert private <= {"_opt_called", *vars(torch.optim.SGD([small.x]))}
    twin = PublicOnly(io.BytesIO(pickle.dumps(small))).load()
    assert torch.equal(twin.run(2).x, small.run(2).x)
    assert_identical(twin.optimizer.state_dict(), small.optimizer.state_dict())


@every_way
def test_a_subclass_is_copied_without_running_its_code(duplicate):
    small = Small("SCPD", build=Counting).run(2)
    twin = duplicate(small)
    assert torch.equal(twin.run(2).x, small.run(2).x)
    assert (twin.optimizer.groups_added, twin.optimizer._note) == (1, "mine")
    twin.optimizer.add_param_group({"params": [variable([1.0])]})
    assert twin.optimizer.groups_added == 2


@every_way
def test_a_cycle_is_copied_from_a_constraint_and_again_before_any_use(duplicate):
    small = Small("SCPD").run(2)
    twin = duplicate(duplicate(small.constraints[1])).fn
    assert torch.equal(twin.run(2).x, small.run(2).x)


@every_way
def test_copying_moves_no_parameter_into_its_set(duplicate):
    x = variable([0.5])
    optimizer = sosp.SCPD([x], [sosp.Box(x, 0.0, 1.0)])
    x.data.fill_(2.0)
    assert duplicate((x, optimizer))[0].item() == 2.0


@every_way
def test_groups_and_their_constraints_are_copied(duplicate):
    x, y, frozen = variable([0.5]), variable([0.5]), torch.zeros(1)
    optimizer = sosp.SCPD([("x", x), ("frozen", frozen)])
    optimizer.add_param_group({"params": [("y", y)], "lr": 0.5, "constraints": sosp.Ball(y, 1.0)})
    results = []
    for a, b, one in (duplicate((x, y, optimizer)), (x, y, optimizer)):
        one.step(lambda a=a, b=b: (a + b - 3).square().sum())
        results.append([a, b, one.state_dict()])
    assert_identical(*results)


def test_a_pickle_from_inside_solve_keeps_the_multipliers():
    small, taken = Small("SCPD"), []
    small.optimizer.register_step_post_hook(
        lambda optimizer, *_: taken.append((pickle.dumps(small), optimizer.multipliers))
    )
    small.optimizer.solve(small.loss, max_steps=8)
    twin = pickle.loads(taken[-1][0])
    torch.testing.assert_close(twin.optimizer.multipliers, taken[-1][1])
    twin.run(1)


def test_a_pickle_of_a_newer_format_is_refused():
    state = sosp.ICPD([variable([0.5])]).__getstate__()
    state["torchsosp"]["record"]["format_version"] += 1
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        sosp.ICPD.__new__(sosp.ICPD).__setstate__(state)
