"""Every export has an example in its docstring, and the example runs."""

import doctest
import inspect

import pytest
import torch

import torchsosp

NEED_TRANSFORMERS = ("constrain_trainer", "log_to_trainer")


@pytest.fixture
def transformers():
    accelerate = pytest.importorskip("accelerate")
    yield pytest.importorskip("transformers")
    # A Trainer leaves its settings in the process, where they would reach other tests.
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()


@pytest.mark.parametrize("name", torchsosp.__all__)
def test_the_docstring_has_an_example(name):
    docstring = getattr(torchsosp, name).__doc__ or ""  # its own, not an inherited one
    _, _, section = inspect.cleandoc(docstring).partition("\nExample:\n")
    assert doctest.DocTestParser().get_examples(section)


@pytest.mark.parametrize("name", torchsosp.__all__)
def test_the_examples_run(name, request, tmp_path, monkeypatch):
    """Those of its methods too. Each starts with no names, so it must have its own imports."""
    if name in NEED_TRANSFORMERS:
        request.getfixturevalue("transformers")
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in doctest.DocTestFinder().find(getattr(torchsosp, name), name, globs={}):
        torch.manual_seed(0)
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
    assert not list(tmp_path.iterdir()), "an example must write only to a temporary folder"
