"""Counts steps for the adapters that see backward passes, but no optimizer."""

from collections.abc import Hashable
from weakref import WeakSet

from ecasq_comm.exchange import Reducer


class Steps:
    """A step ends when each model of a reducer has ended a backward pass that reduced gradients.

    A model may sit a step out, and DDP may skip its last bucket. So a step also ends when a model
    or a bucket comes again. Any object can stand for a model. Neither it nor the reducer is kept
    alive, since a reducer gives its threads back only when it is dropped.
    """

    def __init__(self) -> None:
        self._models: WeakSet[object] = WeakSet()
        self._trained: WeakSet[object] = WeakSet()
        self._seen: set[tuple[int, Hashable]] = set()
        self._done: set[int] = set()

    @property
    def under_way(self) -> bool:
        return bool(self._seen)

    def join(self, model: object) -> None:
        self._models.add(model)

    def arrive(self, reducer: Reducer, model: object, bucket: Hashable = None) -> None:
        """Call before each reduction. Give `bucket` if each comes only once in a backward pass."""
        if id(model) in self._done or (bucket is not None and (id(model), bucket) in self._seen):
            self._end(reducer)
        self.join(model)
        self._trained.add(model)
        self._seen |= {(id(model), None), (id(model), bucket)}

    def finish(self, reducer: Reducer, model: object) -> None:
        """Call at the end of each of the model's backward passes."""
        if (id(model), None) in self._seen:
            self._done.add(id(model))
            if self._done.issuperset(map(id, self._models)):
                self._end(reducer)

    def finish_after(self, owner: object, method: str, reducer: Reducer, model: object) -> None:
        """Call `finish` after each call of `owner`'s method. Asking again changes nothing."""
        counters = vars(owner).setdefault("ecasq_steps", set())
        if self in counters:
            return
        counters.add(self)
        stock = getattr(owner, method)

        def stock_and_finish() -> None:
            stock()
            self.finish(reducer, model)

        setattr(owner, method, stock_and_finish)

    def retire(self) -> None:
        """Stop waiting for the models that have been trained, until they come again."""
        self._models -= self._trained

    def clear(self) -> None:
        """Forget the step under way."""
        self._seen, self._done = set(), set()

    def _end(self, reducer: Reducer) -> None:
        self.clear()
        reducer.step()
