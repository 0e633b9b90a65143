"""Run chains in compiled chunks of steps, with progress, until they have converged.

"Words" are the raw integers of random keys. They are made on the host, and so compile nothing. A
"chunk" is `CHUNK` steps of every chain. A "record" is what one step gives to keep. A "superchain"
is a set of consecutive chains that start from one point. A "look" is a call of ``inspect``, which
gives a `Discrepancy`: one draw's statistics for the checks of the model's errors.
"""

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
from spsel.bayes.samplers.diagnostics import is_enough, superchain_size
from spsel.bayes.samplers.thinning import Thinned

CHUNK = 50  # steps: one program serves every length of run, and no callback is needed for progress
_CHECKED = 32  # draws, over all chains, at which the errors are inspected
_THREADED = 2**17  # numbers in the chains' states: with fewer, threads only wait for one another
_GROWTH = 1.3  # of the kept draws, each time that a run is extended
_KEPT_PER_DROPPED = 5  # a superchain's kept draws, for each step that its chains warm up

Data = TypeVar("Data")
State = TypeVar("State")
Record = TypeVar("Record")
Init = Callable[[Array, Data], State]
Step = Callable[[Array, State, Data], tuple[State, Record]]
Inspect = Callable[[Array, State, Data], Discrepancy]
Pool = Callable[[State], State]


class Plan(NamedTuple):
    """The iterations for each chain. A run stops between ``draws`` and ``most`` kept draws."""

    chains: int
    warmup: int
    draws: int
    most: int


class Run(NamedTuple, Generic[Record]):
    """What a finished run of chains leaves."""

    records: Record  # each leaf is (chains, kept, ...)
    warmup: int  # the steps that were dropped, which may be more than were planned
    # From the ends of the last chunks. Each leaf is (some draws, ...).
    discrepancies: Discrepancy | None
    state: Any  # the chains' last


def make_plan(chains: int, warmup: int | None, draws: int | None, default: Plan) -> Plan:
    """Check the user's options, and return their plan, with ``default`` for those that are None.

    A number of draws that the user gave is never extended. The chains of one superchain share the
    default number among them, but each makes at least a chunk. The limit on the draws shrinks with
    the superchain's size too, by a factor of at most 5.
    """
    for name, value, least in (("chains", chains, 1), ("warmup", warmup, 0), ("draws", draws, 8)):
        if value is not None:
            check_count(value, name, least)
    dropped = default.warmup if warmup is None else int(warmup)
    if draws is not None:
        return Plan(int(chains), dropped, int(draws), int(draws))
    sharing = superchain_size(chains)
    fewest = max(default.draws // sharing, CHUNK)
    return Plan(int(chains), dropped, fewest, default.most // min(sharing, _KEPT_PER_DROPPED))


@functools.lru_cache(maxsize=64)
def programs(
    init: Init[Data, State],
    step: Step[State, Data, Record],
    inspect: Inspect[State, Data] | None,
    pool: Pool[State] | None,
) -> tuple[Callable, Callable, Callable]:
    """Return a chain's functions that get compiled: its start, a chunk, and a look at the errors.

    The arguments are those of `run_chains`. Each result takes what belongs to one chain, and then
    what all chains share, as `batched` wants.
    """

    def start(words: Array, data: Data) -> State:
        """Return a chain's first state, from the words of its key."""
        return init(as_key(words), data)

    def chunk(item: tuple[Array, State], shared: tuple[Data, Array]) -> tuple[State, Record]:
        """Make the steps of a chunk from ``span[0]`` up to ``span[1]``, and record them.

        The records have `CHUNK` rows, which are 0 outside the span. As the span is data, pausing a
        chain changes none of its bits.
        """
        words, state = item
        data, span = shared
        once = jax.jit(lambda row, state: step(as_key(row), state, data))  # so it is traced once
        shapes = once.eval_shape(words[0], state)[1]
        blank = jax.tree.map(lambda leaf: jnp.zeros((CHUNK, *leaf.shape), leaf.dtype), shapes)

        def advance(j: Array, carry: tuple[State, Record]) -> tuple[State, Record]:
            """Make step j of the chunk, pool the chains' tuning, and store the step's record."""
            state, records = carry
            state, record = once(words[j], state)
            if pool is not None:
                state = pool(state)
            return state, jax.tree.map(lambda rows, row: rows.at[j].set(row), records, record)

        return lax.fori_loop(span[0], span[1], advance, (state, blank))

    def look(item: tuple[Array, State], data: Data) -> Discrepancy | None:
        """Return what ``inspect`` gives of a chain's state, or None if there is no ``inspect``."""
        if inspect is None:
            return None
        words, state = item
        return inspect(as_key(~words[0]), state, data)  # flipped bits make a key that no step used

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
    pool: Pool[State] | None = None,
    review: Callable[[Discrepancy], object] | None = None,
    thinned: Sequence[Thinned[State]] = (),
) -> Run[Record]:
    """Run the chains of a plan, and extend them until they converge or reach its limit.

    Parameters
    ----------
    init, step
        ``init(key, data) -> state`` and ``step(key, state, data) -> (state, record)``. Both are
        written for one chain, and must be the same objects from fit to fit if nothing is to
        compile again.
    data
        What all chains share.
    monitor
        Maps the records to what must converge, of shape (chains, draws, quantities). The run also
        ends if any of that is not finite.
    inspect
        Gives something too large to record at every step. It is called at the end of each chunk
        after the warm-up.
    pool
        Maps a chain's state to a new one after every step. It may average what the chains have
        tuned, by `batch_mean`.
    review
        Is shown the first full set of what ``inspect`` gives, and may raise an exception to end
        the run there.
    thinned
        Stores of something too large to keep at every draw. Each is shown the chains' states at
        the iterations that it asks for.
    """
    one_start, one_chunk, one_look = programs(init, step, inspect, pool)
    start = batched(one_start, plan.chains)
    look = batched(one_look, plan.chains)
    sharing = superchain_size(plan.chains)
    start_words = key_data(seed, 0, plan.chains // sharing).repeat(sharing, axis=0)

    def chunk(item: tuple[np.ndarray, State], shared: tuple) -> tuple[State, Record]:
        """Advance all chains through a span of a chunk, without threads if they are small."""
        serial = sum(map(np.size, jax.tree.leaves(item))) < _THREADED
        return batched(one_chunk, plan.chains, serial)(item, shared)

    def call_each_program() -> None:
        """Call each program on arguments of the right shapes, so that it can be compiled."""
        item = np.zeros((plan.chains, CHUNK, 2), start_words.dtype), start(start_words, data)
        chunk(item, (data, np.array([0, CHUNK])))
        if inspect is not None:
            look(item, data)

    pieces: list[Record] = []
    discrepancies: deque[Discrepancy] = deque(maxlen=_divide_up(_CHECKED, plan.chains))
    warmup = plan.warmup
    kept = plan.draws
    done = 0
    with stage("sampling", warmup + kept, progress) as bar:
        precompile(call_each_program)
        state = start(start_words, data)
        while True:
            wanted = [keeper.plan(warmup, kept) for keeper in thinned]

            # Go on to the end of the chunk that holds the last draw.
            while done < warmup + kept or done % CHUNK:
                number, first = divmod(done, CHUNK)
                if first == 0:
                    words = key_data(seed, 1 + number, plan.chains * CHUNK)
                    words = words.reshape(plan.chains, CHUNK, 2)
                last = _next_pause(number, first, wanted)
                state, piece = chunk((words, state), (data, np.array([first, last])))
                pieces.append(_between(piece, first, last))
                done += last - first

                for keeper, iterations in zip(thinned, wanted, strict=True):
                    if done - 1 in iterations:
                        keeper.add(done - 1, state)
                if inspect is not None and last == CHUNK and done > warmup:
                    discrepancies.append(look((words, state), data))
                    if review is not None and len(discrepancies) == discrepancies.maxlen:
                        review(_joined(discrepancies))
                        review = None
                bar.update(last - first)

            records = _kept_records(pieces, slice(warmup, warmup + kept))
            draws = np.asarray(monitor(records))
            if kept >= plan.most or not np.isfinite(draws).all() or is_enough(draws):
                inspected = _joined(discrepancies) if discrepancies else None
                return Run(records, warmup, inspected, state)

            kept = min(plan.most, CHUNK * _divide_up(int(_GROWTH * kept), CHUNK))
            # A slow chain also forgets its start slowly, however many run beside it.
            warmup = max(warmup, min(kept, sharing * kept // _KEPT_PER_DROPPED))
            bar.total = warmup + kept


def _divide_up(numerator: int, denominator: int) -> int:
    """Return the quotient, rounded up."""
    return -(-numerator // denominator)


def _next_pause(number: int, first: int, wanted: Sequence[range]) -> int:
    """Return the place in chunk ``number`` at which to stop, when going on from place ``first``.

    That is just after the next iteration that is in one of the ``wanted`` ranges, or else the end.
    """
    for place in range(first, CHUNK):
        if any(CHUNK * number + place in iterations for iterations in wanted):
            return place + 1
    return CHUNK


def _kept_records(pieces: Sequence[Record], span: slice) -> Record:
    """Return the pieces of records joined in order, and cut to the iterations in ``span``."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, 1)[:, span], *pieces)


def _joined(discrepancies: Sequence[Discrepancy]) -> Discrepancy:
    """Return the discrepancies of several looks as one, with their draws on the first axis.

    Of many chains it takes only every so many, which leaves about `_CHECKED` draws.
    """

    def joined(*leaves: Array) -> np.ndarray:
        stride = max(len(leaves[0]) // _CHECKED, 1)
        return np.concatenate(leaves)[::stride]

    return jax.tree.map(joined, *discrepancies)


def _between(piece: Record, first: int, last: int) -> Record:
    """Return a copy on the host of a chunk's records, from place ``first`` up to ``last``."""
    return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[:, first:last]), piece)
