"""Making a batch with the user's `__getitem__`, while one method's results come from a store."""

import weakref
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from numbers import Number
from pathlib import PurePath
from typing import Any, NamedTuple

from fmgd_torch.batch.difference import first_difference, snapshots
from fmgd_torch.fixed_loader.checking import REMAKES, Difference
from fmgd_torch.fixed_loader.named_method import Method, methods_named, with_method
from fmgd_torch.fixed_loader.sample_work import SampleRequest, SampleWork, joined
from fmgd_torch.fixed_loader.stores.method_memory import SharedIndex, Sizes
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.transforms.records import decode, encode, sample_key
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import Seeds
from fmgd_torch.utils.shared_file import SharedFile

_IS_RANDOM = "is random"
_TRIED_CALLS = 8
_NO_KEY = object()


class Call(NamedTuple):
    """The key of a result. `number` says whose method it is, among the datasets that have one."""

    number: int
    inputs: tuple[Hashable, ...]
    keywords: tuple[tuple[str, Hashable], ...]


class MethodRequest(NamedTuple):
    """What a worker needs for one batch. `wants_new` says whether the store has room."""

    indices: BatchIndices
    seeds: Seeds
    sizes: Sizes
    wants_new: bool


class MethodReply(NamedTuple):
    """A finished batch, and the results that the method had to give for it.

    Attributes:
        new: Each such call, and the length of its encoded result.
        data: Those results, end to end.
        fault: Why the method cannot be cached, if it cannot.
    """

    batch: Batch
    new: list[tuple[Hashable, int]]
    data: bytes | SharedFile
    fault: str


class MethodWork:
    """Answers requests for batches, in a worker or not."""

    def __init__(self, maker: BatchMaker, name: str, index: SharedIndex) -> None:
        self._maker, self._name, self._index = maker, name, index
        self._new: dict[Hashable, bytes] = {}
        self._wants_new, self._fault = True, ""

    # The next two properties are computed lazily, since `worker_init_fn` may change the dataset.
    @cached_property
    def _generators(self) -> Generators:
        return Generators(self._maker.dataset, self._maker.collate_fn)

    @cached_property
    def _work(self) -> SampleWork:
        maker, call = self._maker, weakref.WeakMethod(self._call)

        def cached(number: int, method: Method) -> Method:
            # `call` is a weak reference, which avoids a reference cycle, so that the store is freed
            # as soon as its loader is.
            return lambda *inputs, **keywords: call()(number, method, inputs, keywords)  # type: ignore[misc]

        dataset = with_method(maker.dataset, self._name, cached)
        return SampleWork(BatchMaker(dataset, maker.collate_fn, batched=maker.batched), None)

    def __call__(self, request: MethodRequest) -> MethodReply:
        self._index.catch_up(request.sizes)
        self._new, self._wants_new = {}, request.wants_new
        batch = self._work.batch(SampleRequest(request.indices, request.seeds))
        new, self._new = self._new, {}
        lengths = [(call, len(data)) for call, data in new.items()]
        return MethodReply(batch, lengths, joined(list(new.values())), self._fault)

    def try_out(self, indices: BatchIndices) -> str:
        """Make a few samples, and return why the method cannot be cached, or else ""."""
        with suppress(Exception):  # If the dataset is broken, the first epoch raises the error.
            self._work.batch(SampleRequest(indices, Seeds.of(0)))
        results = {call: decode(data) for call, data in islice(self._new.items(), _TRIED_CALLS)}
        with suppress(Exception):  # The results may be of a kind that cannot be compared.
            if not self._fault and self._compare(results):
                return _IS_RANDOM
        return self._fault

    def check(self, calls: Sequence[Hashable], sizes: Sizes) -> Difference | None:
        """Compare these stored results with what the method gives now."""
        self._index.catch_up(sizes)
        return self._compare({call: self._index[call] for call in calls})

    def _compare(self, results: Mapping[Any, Any]) -> Difference | None:
        methods = methods_named(self._maker.dataset, self._name)
        with self._generators.preserved():
            for call, result in results.items():
                again = partial(methods[call.number], *call.inputs, **dict(call.keywords))
                now = snapshots(again())
                if (field := first_difference(snapshots(result), now)) is not None:
                    remakes = (snapshots(again()) for _ in range(REMAKES))
                    is_change = all(first_difference(now, other) is None for other in remakes)
                    argument = (*call.inputs, *dict(call.keywords).values(), None)[0]
                    return Difference.at("result", argument, field, is_change)
        return None

    def _call(
        self, number: int, method: Method, inputs: tuple[Any, ...], keywords: dict[str, Any]
    ) -> Any:
        # A reason not to cache is recorded instead of raised, since `__getitem__` may catch errors
        # and try again.
        keys = [x if type(x) in (int, str) else _key(x) for x in (*inputs, *keywords.values())]
        if _NO_KEY in keys:
            self._fault = "is given something else than an index or a path"
            return method(*inputs, **keywords)
        named = zip(keywords, keys[len(inputs) :], strict=True)
        call = Call(number, tuple(keys[: len(inputs)]), tuple(named))
        if call in self._index:
            return self._index[call]
        if call not in self._new:
            before = self._generators.states()
            result = method(*inputs, **keywords)
            if self._generators.states() != before:
                self._fault = _IS_RANDOM
            if self._fault or not self._wants_new:
                return result
            try:
                self._new[call] = encode(result)
            except Exception as error:
                self._fault = f"gives a result that cannot be copied ({error})"
                return result
        return decode(self._new[call])


def _key(argument: Any) -> Hashable:
    """Return the argument as part of a key, if equal arguments are sure to mean the same."""
    if isinstance(argument, tuple):
        keys = tuple(map(_key, argument))
        return _NO_KEY if _NO_KEY in keys else keys
    key = sample_key(argument)
    is_plain = isinstance(key, str | bytes | Number | PurePath) or argument is None
    return key if is_plain else _NO_KEY
