"""Run chains in compiled chunks, with progress, until they have converged."""

import functools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spsel._utils.batching import as_key, batched, key_data
from spsel._utils.checks import check_count
from spsel._utils.compiling import precompile
from spsel._utils.progress import stage
from spsel.bayes.discrepancy import Discrepancy
from spsel.bayes.samplers.diagnostics import is_enough
from spsel.bayes.samplers.thinning import Thinned

CHUNK = 50  # one program serves every length of run, and no callback is needed for progress
_CHECKED = 32
_THREADED = 2**17  # numbers in the chains' states: with fewer, threads only wait for one another

Data = TypeVar("Data")
State = TypeVar("State")
Record = TypeVar("Record")
Init = Callable[[Array, Data], State]
Step = Callable[[Array, State, Data], tuple[State, Record]]
Inspect = Callable[[Array, State, Data], Discrepancy]


class Plan(NamedTuple):
    """Iterations for each chain. A run stops between ``draws`` and ``most`` kept draws."""

    chains: int
    warmup: int
    draws: int
    most: int


class Run(NamedTuple, Generic[Record]):
    records: Record  # each leaf is (chains, kept, ...)
    warmup: int
    discrepancies: (
        Discrepancy | None
    )  # each leaf is (some draws, ...), from the ends of the last chunks
    state: Any  # the chains' last


def make_plan(chains: int, warmup: int | None, draws: int | None, default: Plan) -> Plan:
    """Check the user's options. A number of draws that the user gave is never extended."""
    for name, value, least in (("chains", chains, 1), ("warmup", warmup, 0), ("draws", draws, 8)):
        if value is not None:
            check_count(value, name, least)
    dropped = default.warmup if warmup is None else int(warmup)
    return Plan(int(chains), dropped, int(draws or default.draws), int(draws or default.most))


@functools.lru_cache(maxsize=64)
def programs(
    init: Init[Data, State], step: Step[State, Data, Record], inspect: Inspect[State, Data] | None
) -> tuple[Callable, Callable, Callable]:
    """A chain's functions that get compiled: its start, a chunk, and a look at the errors."""

    def start(words: Array, data: Data) -> State:
        return init(as_key(words), data)

    def chunk(item: tuple[Array, State], shared: tuple[Data, Array]) -> tuple[State, Record]:
        """The steps within ``span``. As that is data, pausing a chain changes none of its bits."""
        (words, state), (data, span) = item, shared
        once = jax.jit(lambda row, state: step(as_key(row), state, data))  # so it is traced once
        shapes = once.eval_shape(words[0], state)[1]
        blank = jax.tree.map(lambda x: jnp.zeros((CHUNK, *x.shape), x.dtype), shapes)

        def advance(j: Array, carry: tuple[State, Record]) -> tuple[State, Record]:
            state, record = once(words[j], carry[0])
            return state, jax.tree.map(lambda rows, row: rows.at[j].set(row), carry[1], record)

        return lax.fori_loop(span[0], span[1], advance, (state, blank))

    def look(item: tuple[Array, State], data: Data) -> Discrepancy | None:
        return inspect and inspect(as_key(~item[0][0]), item[1], data)

    return start, chunk, look


def run_chains(
    init: Init[Data, State],
    step: Step[State, Data, Record],
    data: Data,
    plan: Plan,
    *,
    seed: int,
    progress: bool | None,
    monitor: Callable[[Record], ArrayLike],
    inspect: Inspect[State, Data] | None = None,
    review: Callable[[Discrepancy], object] | None = None,
    thinned: Sequence[Thinned[State]] = (),
) -> Run[Record]:
    """Run ``init(key, data) -> state``, then ``step(key, state, data) -> (state, record)``.

    Both are written for one chain, and must be the same objects from fit to fit if nothing is to
    compile again. ``monitor`` maps the records to what must converge. ``inspect`` gives
    something too large to record at every step, and ``thinned`` is shown the states that it asks
    for. ``review`` is shown the first full set of what ``inspect`` gives, and may raise an
    exception to end the run there.
    """
    begin, steps, looking = programs(init, step, inspect)
    start, look = batched(begin, plan.chains), batched(looking, plan.chains)
    origin = key_data(seed, 0, plan.chains)

    def chunk(item: tuple[np.ndarray, State], shared: tuple) -> tuple[State, Record]:
        serial = sum(map(np.size, jax.tree.leaves(item))) < _THREADED
        return batched(steps, plan.chains, serial)(item, shared)

    def each_once() -> None:
        item = np.zeros((plan.chains, CHUNK, 2), origin.dtype), start(origin, data)
        chunk(item, (data, np.array([0, CHUNK])))
        if inspect is not None:
            look(item, data)

    pieces: list[Record] = []
    discrepancies: deque[Discrepancy] = deque(maxlen=-(-_CHECKED // plan.chains))
    warmup, kept, done = plan.warmup, plan.draws, 0
    with stage("sampling", warmup + kept, progress) as bar:
        precompile(each_once)
        state = start(origin, data)
        while True:
            wanted = [each.plan(warmup, kept) for each in thinned]
            while done < warmup + kept or done % CHUNK:
                number, first = divmod(done, CHUNK)
                if not first:
                    words = key_data(seed, 1 + number, plan.chains * CHUNK)
                    words = words.reshape(plan.chains, CHUNK, 2)
                due = range(CHUNK * number + first, CHUNK * (number + 1))
                pauses = (j % CHUNK + 1 for j in due if any(j in own for own in wanted))
                last = next(pauses, CHUNK)
                state, piece = chunk((words, state), (data, np.array([first, last])))
                pieces.append(_between(piece, first, last))
                done += last - first
                for each, own in zip(thinned, wanted, strict=True):
                    if done - 1 in own:
                        each.add(done - 1, state)
                if inspect is not None and last == CHUNK and done > warmup:
                    discrepancies.append(look((words, state), data))
                    if review is not None and len(discrepancies) == discrepancies.maxlen:
                        review(_joined(discrepancies))
                        review = None
                bar.update(last - first)
            span = slice(warmup, warmup + kept)
            records = jax.tree.map(lambda *x, span=span: np.concatenate(x, 1)[:, span], *pieces)
            draws = np.asarray(monitor(records))
            if kept >= plan.most or not np.isfinite(draws).all() or is_enough(draws):
                seen = _joined(discrepancies) if discrepancies else None
                return Run(records, warmup, seen, state)
            kept = min(plan.most, CHUNK * -(-int(1.3 * kept) // CHUNK))
            warmup = max(warmup, kept // 5)  # a slow chain also forgets its start slowly
            bar.total = warmup + kept


def _joined(discrepancies: Sequence[Discrepancy]) -> Discrepancy:
    return jax.tree.map(lambda *x: np.concatenate(x), *discrepancies)


def _between(piece: Record, first: int, last: int) -> Record:
    return jax.tree.map(lambda x: np.array(np.asarray(x)[:, first:last]), piece)
