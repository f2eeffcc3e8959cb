"""Turns closure calls, or a forward pass that the user has run, into an `Evaluation`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

from torch import Tensor

from torchsosp.autodiff import graph
from torchsosp.autodiff.closures import habits, refusals
from torchsosp.autodiff.closures.caller import Caller, Chunk, Output
from torchsosp.autodiff.closures.closure_evaluation import ClosureEvaluation
from torchsosp.autodiff.closures.differences import Differences, Fallback
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.distributed.averaged import AveragedEvaluation, Part
from torchsosp.autodiff.distributed.sharded_evaluation import GatheredEvaluation, ShardedEvaluation
from torchsosp.autodiff.distributed.sharded_parameters import ShardedParameters
from torchsosp.autodiff.evaluation import Counts, Evaluation
from torchsosp.autodiff.live.live_evaluation import Live, LiveEvaluation
from torchsosp.autodiff.recording import Recording
from torchsosp.sets.region import Region

# Is told which entries a batch has, before its values are laid out. None stands for all of them.
Narrow = Callable[[Tensor | None], None]


class Evaluator:
    """All ranks agree on the layout, although a rank may miss a constraint.

    Args:
        keeps_edits: whether a closure's own changes of the weights last.
    """

    def __init__(
        self,
        caller: Caller,
        region: Region,
        counts: Counts,
        fallback: Fallback,
        warn: Callable[[str], None],
        keeps_edits: bool,
    ) -> None:
        self._caller, self._parameters, self._layout = caller, caller.parameters, caller.layout
        self._region, self._counts, self._fallback, self._warn = region, counts, fallback, warn
        self._keeps_edits = keeps_edits

    def of_chunks(
        self, chunks: Sequence[Chunk], point: Tensor, narrow: Narrow | None = None
    ) -> Evaluation:
        if len(chunks) > 1:
            parts = [Part(partial(self._of_chunk, c, point), c.weight) for c in chunks]
            if processes.active():
                self._registered([partial(self._called, chunk, point) for chunk in chunks], point)
            averaged = AveragedEvaluation(point, parts, self._layout, self._counts)
            if narrow is not None:
                narrow(None)
            return averaged
        (chunk,) = chunks
        output = self._registered([partial(self._called, chunk, point)], point)
        if narrow is not None:
            # Gauss-Newton steps keep state of their own for every entry.
            narrow(self._entries(output.recording, whole=bool(output.recording.terms)))
        own = self._of_output(output, chunk, point)
        if not processes.active():
            return own
        parts = [Part(lambda: own, chunk.weight)]
        return AveragedEvaluation(point, parts, self._layout, self._counts)

    def taken_up(self, loss: Tensor, weight_decay: Sequence[float], narrow: Narrow) -> Output:
        output = self._registered(
            [lambda: self._noted(self._caller.take_up(loss, weight_decay))], loss
        )
        narrow(self._entries(output.recording))
        return output

    def live(self, output: Output, point: Tensor) -> Live:
        parameters = self._parameters
        if isinstance(parameters, ShardedParameters):
            gathered = GatheredEvaluation(parameters, output, self._counts)
            return Live(gathered, ShardedEvaluation(gathered, self._layout, self._counts))
        own = LiveEvaluation(parameters, point, output, self._counts)
        if not processes.active():
            return Live(own, own)
        parts = [Part(lambda: own, 1)]
        return Live(own, AveragedEvaluation(point, parts, self._layout, self._counts, live=True))

    def _registered(self, calls: Sequence[Callable[[], Output]], like: Tensor) -> Output:
        """Add the constraints that these calls see on any rank. Returns the last output."""
        last: list[Output] = []

        def find() -> processes.Shapes:
            new: processes.Shapes = {}
            for call in calls:
                last[:] = [call()]
                new |= self._layout.unknown(last[0].recording.shapes)
            return new

        for shapes in processes.agreed(find, like.device) if processes.active() else [find()]:
            self._layout.register(shapes)
        return last[0]

    def _entries(self, recording: Recording, whole: bool = False) -> Tensor | None:
        """Those of all ranks."""
        if not self._layout.indexed_spans:
            return None
        own = None if whole else self._layout.entries_with(recording.entries, recording.readings)
        if not processes.active():
            return own
        return self._layout.union(processes.gathered(None if own is None else own.cpu()))

    def _called(self, chunk: Chunk, point: Tensor) -> Output:
        self._counts.closure_calls += 1
        return self._noted(self._caller.call(chunk, point))

    def _noted(self, output: Output) -> Output:
        if output.recording.edited and not self._keeps_edits:
            self._warn(habits.EDITED)
        for message in output.recording.warnings():
            self._warn(message)
        return output

    def _of_chunk(self, chunk: Chunk, point: Tensor) -> ClosureEvaluation:
        return self._of_output(self._called(chunk, point), chunk, point)

    def _of_output(self, output: Output, chunk: Chunk, point: Tensor) -> ClosureEvaluation:
        def nearby(other: Tensor) -> Evaluation | None:
            other = self._parameters.rounded(other)
            if self._region.outside(other) and not self._region.outside(point):
                return None
            try:
                return self._of_chunk(chunk, other)
            except refusals.UNDEFINED:
                return None

        @cache
        def epsilon() -> float:
            """Under autocast the model computes in a lower precision than its weights have."""
            outputs = [output.loss, *(one.values for one in output.recording.readings.values())]
            return max(self._parameters.epsilon, graph.coarsest_epsilon(outputs))

        tangent = self._region.tangent
        differences = Differences(self._fallback, nearby, tangent, self._give_up, epsilon)
        return ClosureEvaluation(self._parameters, point, output, differences, self._counts)

    def _give_up(self, reason: str) -> None:
        self._fallback.active = True
        self._warn(
            f"Second derivatives now come from differences of gradients, because {reason}. They "
            "cost two closure calls each and are less accurate; float64 helps."
        )
