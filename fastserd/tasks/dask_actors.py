"""Actors on the workers of a Dask cluster, which follow the workers as they come and go.

Dask spills the results of tasks to disk when memory is short, so a worker keeps its actors outside
them, in `_stores`. Dask's own actors are not used, because they keep their worker from retiring.
"""

import asyncio
import collections
import concurrent.futures
import functools
import threading
import time
from collections.abc import Sequence
from typing import Any

from ..files.extras import import_extra
from .actors import Actors, ActorTask, Builder, Method, RebuiltEachCall, Store
from .cluster import (
    POLL_SECONDS,
    Cluster,
    Constant,
    NoWorkerError,
    PauseWatch,
    new_key,
    this_worker,
)

# A call fails once it has lost the worker of one actor this many times.
_MAX_LOST_WORKERS = 3
# A pause often ends with the next garbage collection, so actors do not leave at once.
_SECONDS_BEFORE_LEAVING_A_PAUSED_WORKER = 3.0
# The warm starts of actors that move pass through the client, this many at a time.
_MOVES_AT_ONCE = 32
_MAX_TASKS_PER_SLOT = 8

Slot = tuple[str, int]  # a worker's address, and the number of one of its threads

# The stores of this process as a worker, by the keys of their leases. A lease is a task whose
# result is its own key. The store is dropped when Dask forgets that task.
_stores: dict[str, Store] = {}


def _run_in_store(lease: str, task: ActorTask) -> dict[int, Any]:
    new: Store = {}
    store = _stores.setdefault(lease, new)
    if store is new:
        worker = this_worker()
        worker.loop.add_callback(_drop_store_after_lease, worker, lease)
    return task(store)


async def _drop_store_after_lease(worker: Any, lease: str) -> None:
    try:
        while lease in worker.data and worker.status.name != "closed":
            await asyncio.sleep(POLL_SECONDS)
    finally:
        del _stores[lease]


def _warm_start_of(actor: Any, _: None) -> Any:
    return actor.warm_start


def _set_warm_start(actor: Any, warm_start: Any) -> None:
    if warm_start is not None:
        actor.warm_start = warm_start


class DaskActors(Actors):
    """Actors that are divided evenly among the threads of a Dask cluster's workers.

    An actor moves if its worker is lost or stays paused, or to give a new worker its share. It is
    then built again. In the last case it keeps its attribute `warm_start`, which holds whatever
    earlier calls have left for later ones. The workers drop their actors when this object is
    deleted, or when its client closes.
    """

    def __init__(self, builders: Sequence[Builder], cluster: Cluster) -> None:
        super().__init__(builders)
        self._cluster = cluster
        self._lock = threading.Lock()
        self._leases: dict[str, Any] = {}  # the future of each worker's lease, by its address
        self._slot_of: dict[int, Slot] = {}
        self._built: set[int] = set()  # the actors that are known to exist in their slots
        self._abandoned: set[str] = set()  # the workers that actors left because of a pause
        self._tasks_per_slot = 1

    @property
    def reachable(self) -> bool:
        try:
            threads = self._cluster.running_threads()
        except (NoWorkerError, OSError):
            threads = {}
        return bool(threads)

    def or_here(self) -> Actors:
        return _OnWorkersOrHere(self)

    def call(
        self, method: Method, arguments: dict[int, Any], wait_for_workers: bool = True
    ) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        losses: collections.Counter[int] = collections.Counter()
        with self._lock:
            while waiting := [i for i in arguments if i not in answers]:
                self._place(wait_for_workers)
                began = time.monotonic()
                answers |= self._attempt(method, {i: arguments[i] for i in waiting})
                # An adaptive cluster grows only if it has more tasks than threads, so a long call
                # is cut into tasks of about a second.
                self._tasks_per_slot = min(1 + int(time.monotonic() - began), _MAX_TASKS_PER_SLOT)
                losses.update(i for i in waiting if i not in answers)
                for i, count in losses.most_common(1):
                    if count >= _MAX_LOST_WORKERS:
                        raise RuntimeError(
                            f"the worker that held the member at position {i} was lost or paused "
                            f"{count} times in a row; it may have too little memory for its members"
                        )
        return answers

    def _place(self, wait_for_workers: bool) -> None:
        """Give every actor a slot, and move actors to the workers that have less than a share."""
        n_actors = len(self.builders)
        if wait_for_workers and not self._slot_of:  # so that no actor has to move at once
            self._cluster.wait_for_requested_workers(n_actors)
        while True:
            workers = self._cluster.workers()
            for address in self._leases.keys() - workers.keys():
                self._forget(address)
            threads = {address: x.threads for address, x in workers.items() if not x.paused}
            unplaced = [i for i in range(n_actors) if i not in self._slot_of]
            if unplaced and not threads:
                if not wait_for_workers:
                    raise NoWorkerError("the cluster has no running worker")
                threads = self._cluster.wait_for_a_worker()
            addresses = [address for address in threads if address not in self._abandoned]
            # The slots are in this order so that a few actors spread over all workers.
            slots = [(x, k) for x in addresses or threads for k in range(threads[x])]
            slots.sort(key=lambda slot: slot[1])
            load = collections.Counter(self._slot_of.values())
            for i in unplaced:
                self._slot_of[i] = slot = min(slots, key=load.__getitem__)
                load[slot] += 1
            moves = self._moves_to_balance(slots)
            if not moves:
                return
            self._move(moves)

    def _moves_to_balance(self, slots: list[Slot]) -> dict[int, Slot]:
        """Return new slots for a few actors, or nothing if the slots' loads differ by at most 1."""
        actors_in: dict[Slot, list[int]] = {slot: [] for slot in slots}
        for i, slot in self._slot_of.items():
            if slot in actors_in:
                actors_in[slot].append(i)
        moves: dict[int, Slot] = {}
        while slots and len(moves) < _MOVES_AT_ONCE:
            emptiest = min(slots, key=lambda slot: len(actors_in[slot]))
            fullest = max(actors_in.values(), key=len)
            if len(fullest) - len(actors_in[emptiest]) <= 1:
                break
            moves[fullest[-1]] = emptiest
            actors_in[emptiest].append(fullest.pop())
        return moves

    def _move(self, moves: dict[int, Slot]) -> None:
        """Drop actors from their workers, and build them in new slots with their warm starts."""
        leaving = [i for i in moves if i in self._built and moves[i][0] != self._slot_of[i][0]]
        self._built -= set(leaving)
        warm_starts = self._run(_warm_start_of, dict.fromkeys(leaving), drop=True)
        self._slot_of |= moves
        self._attempt(_set_warm_start, {i: warm_starts.get(i) for i in leaving})

    def _attempt(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        """Call the actors, building those that need it. Lost workers give no answers."""
        answers = self._run(method, arguments)
        self._built = (self._built - set(arguments) | set(answers)) & set(self._slot_of)
        return answers

    def _run(self, method: Method, arguments: dict[int, Any], drop: bool = False) -> dict[int, Any]:
        """Send tasks to the actors' slots, and return the answers of the workers that survive."""
        actors_in = collections.defaultdict(list)
        for i in arguments:
            actors_in[self._slot_of[i]].append(i)
        futures = []
        for (address, _), actors in actors_in.items():
            submit = functools.partial(self._cluster.submit, worker=address)
            if address not in self._leases:
                key = new_key("lease")
                self._leases[address] = submit(key, Constant(key))
            for first in range(min(self._tasks_per_slot, len(actors))):
                own = actors[first :: self._tasks_per_slot]
                builders = {i: self.builders[i] for i in own if not (drop or i in self._built)}
                task = ActorTask(method, {i: arguments[i] for i in own}, builders, drop)
                future = submit(new_key("call"), _run_in_store, self._leases[address], task)
                futures.append((future, address))
        answers: dict[int, Any] = {}
        errors = []
        try:
            for future, address in futures:
                try:
                    answers |= self._wait_for(future, address)
                except Exception as error:
                    if future.status != "error":
                        raise
                    # The other tasks must end first, or the next call could share their actors.
                    errors.append(error)
            if errors:
                raise errors[0]
        finally:  # a traceback must not keep anything on the cluster
            errors.clear()
            for future, _ in futures:
                future.release()
        return answers

    def _wait_for(self, future: Any, address: str) -> dict[int, Any]:
        """Return a task's answers, or none if its worker is lost or stays paused.

        A task that is bound to a lost or paused worker would wait for ever, so the worker is
        polled.
        """
        if address not in self._leases:
            return {}
        killed_worker = import_extra("distributed", "cluster").KilledWorker
        answers, watch = self._cluster.fetch(future), PauseWatch()
        try:
            while not concurrent.futures.wait([answers], POLL_SECONDS).done:
                if self._must_leave(address, watch, future.status == "finished"):
                    break
            else:
                return answers.result()
        except (killed_worker, concurrent.futures.CancelledError):
            if not self._cluster.connected:
                raise
        finally:
            answers.cancel()
        self._forget(address)
        return {}

    def _must_leave(self, address: str, watch: PauseWatch, task_finished: bool) -> bool:
        """Return whether a worker is lost, or stays paused while another could take over."""
        workers = self._cluster.workers()
        if address not in workers:
            return True
        if task_finished:  # a paused worker still sends its answers
            return False
        seconds_paused = watch.check({address: workers[address]})
        # Actors avoid a worker that they have left, so they cannot go to and fro.
        replaceable = any(not workers[x].paused for x in workers.keys() - self._abandoned)
        if seconds_paused > _SECONDS_BEFORE_LEAVING_A_PAUSED_WORKER and replaceable:
            self._abandoned.add(address)
            return True
        return False

    def _forget(self, address: str) -> None:
        """Give up a worker, so that it drops its actors and they are built again elsewhere."""
        self._leases.pop(address).release()
        self._slot_of = {i: slot for i, slot in self._slot_of.items() if slot[0] != address}
        self._built &= set(self._slot_of)


class _OnWorkersOrHere(Actors):
    """Calls actors on their cluster while it has a running worker, and otherwise here."""

    def __init__(self, actors: DaskActors) -> None:
        super().__init__(actors.builders)
        self._actors = actors

    def call(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        if self._actors.reachable:
            try:
                return self._actors.call(method, arguments, wait_for_workers=False)
            except NoWorkerError:
                pass
        return RebuiltEachCall(self.builders).call(method, arguments)
