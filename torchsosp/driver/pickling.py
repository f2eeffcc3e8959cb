"""Pickles and copies hold no internals: the constructor runs again, and loads a checkpoint."""

from __future__ import annotations

import weakref
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from torch import nn

from torchsosp.checkpoints import checkpoint, migrations, old_pickles
from torchsosp.constraints.restrictions import Restriction
from torchsosp.driver.conventions import ConventionalOptimizer, training_only

_PENDING = "_optimizer_pending"


class PicklableOptimizer(ConventionalOptimizer):
    """Pickles its groups and the user's attributes as they are, and a recipe for all the rest.

    A constructor with options besides `lr`, `tol`, `seed` and the groups' own puts them in
    `_constructor_options`. A class that sets further attributes adds their names to `_internals`.
    """

    _internals: ClassVar[frozenset[str]] = frozenset(
        {"_itself", "_from_groups", "_tol", "_steps", "_stats", "_problem", "_factory", "_method"}
    )
    _constructor_options: dict[str, Any]
    _paper_options: dict[str, Any] | None
    _solving_rates: tuple[float, ...]

    def __getstate__(self) -> dict[str, Any]:
        if self._problem.parameters.sharded:
            raise TypeError(
                "An optimizer of sharded parameters cannot be copied: use state_dict()."
            )
        if self._process_group is not None:
            raise TypeError("An optimizer with a process_group cannot be copied: use state_dict().")
        # Schedulers patch `step` on the instance with a function that is tied to this object.
        attributes = {
            name: value
            for name, value in vars(self).items()
            if name not in ("step", "_process_group")
            and name not in self._internals
            and not name.startswith("_optimizer_")
        }
        return {**attributes, checkpoint.KEY: self._recipe()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """`load_state_dict` calls this too, with neither a recipe nor an old pickle's internals."""
        vars(self).setdefault("_itself", weakref.ref(self))
        state, pending = dict(state), None
        if checkpoint.KEY in state:
            recipe = state.pop(checkpoint.KEY)
            constraints, pending = recipe["constraints"], recipe.copy
        elif old_pickles.is_old(state):
            old = {name: state.pop(name) for name in old_pickles.INTERNALS}
            constraints = old_pickles.constraints(old)
            pending = partial(old_pickles.recipe, old, self._library_class().__name__)
        super().__setstate__(state)
        if self._owns_options:
            self.defaults.pop("differentiable", None)  # torch adds it, and it means nothing here
        if pending is not None:
            vars(self)[_PENDING] = pending
            # In a cycle of references a constraint may still be empty. Then the first use rebuilds.
            if all(map(_is_filled, constraints)):
                self._rebuild()

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            if name in self._internals and _PENDING in vars(self):
                self._rebuild()
            return object.__getattribute__(self, name)

    def _recipe(self) -> dict[str, Any]:
        return {
            "trainable": list(self._problem.parameters.tensors),
            "constraints": self._problem.restrictions,
            "options": self._constructor_options,
            "paper": self._paper_options,
            "solving": bool(self._solving_rates),
            "record": self._packed(),
        }

    def _first_argument(self, recipe: dict[str, Any]) -> Any:
        return recipe["trainable"]

    def _publish(self, options: dict[str, Any]) -> None:
        """Switch to the algorithm as published."""
        raise NotImplementedError

    def _library_class(self) -> Any:
        return next(cls for cls in type(self).__mro__ if cls.__module__.startswith("torchsosp."))

    def _rebuild(self) -> None:
        recipe = vars(self).pop(_PENDING)()
        record = migrations.upgraded(recipe["record"])
        # The state is for the tensors that the last step trained, though some may be frozen by now.
        with training_only(recipe["trainable"], self._all_parameters()):
            self._construct(recipe, record["problem"]["seed"])
        shapes = [list(shape) for shape in self._problem.parameters.shapes]
        # The original starts afresh too, after a change of shape and at the end of `solve`.
        self._unpack(record, afresh=recipe["solving"] or shapes != record["parameter shapes"])

    def _construct(self, recipe: dict[str, Any], seed: int) -> None:
        """Run the library's constructor, and none of a subclass's code: its attributes are here."""
        cls, kept = self._library_class(), dict(vars(self))
        vars(self).update(add_param_group=partial(cls.add_param_group, self))
        self._optimizer_rebuilding = True
        try:
            first, options = self._first_argument(recipe), recipe["options"]
            cls.__init__(self, first, recipe["constraints"], seed=seed, **options)
            if recipe["paper"] is not None:
                self._publish(recipe["paper"])
            defaults = self.defaults
        finally:
            del vars(self)["add_param_group"], self._optimizer_rebuilding
            vars(self).update(kept)
        groups = (self.defaults, *self.param_groups) if self._owns_options else ()
        for group in groups:  # options newer than the pickle
            group.update({name: value for name, value in defaults.items() if name not in group})


def _is_filled(restriction: Restriction) -> bool:
    attributes = vars(restriction)
    fn = attributes.get("_modules", {}).get("fn")
    return bool(attributes) and not (isinstance(fn, nn.Module) and not vars(fn))
