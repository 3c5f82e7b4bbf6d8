"""The limit of one BLAS thread holds for as long as any fit needs it."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event, local

import pytest
from threadpoolctl import ThreadpoolController

import fastserd as fs
from fastserd.tasks import blas
from fastserd.tasks.blas import one_blas_thread


@pytest.fixture
def threads():
    """A function that gives the BLAS libraries' numbers of threads, which start at 2."""
    controller = ThreadpoolController().select(user_api="blas")
    libraries = controller.lib_controllers
    assert libraries
    former = [(library, library.num_threads) for library in libraries]
    with ThreadPoolExecutor(1) as setter:  # a thread that has ended controls no limit
        setter.submit(controller.limit, limits=2).result()
    yield lambda: {library.num_threads for library in libraries}
    with ThreadPoolExecutor(1) as setter:
        list(setter.map(lambda pair: pair[0].set_num_threads(pair[1]), former))


@pytest.mark.parametrize("ends_first", [0, 1])
def test_the_limit_holds_until_the_last_of_two_threads_leaves(threads, ends_first):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        users = [(one, one_blas_thread()), (other, one_blas_thread())]
        for thread, limit in users:
            thread.submit(limit.__enter__).result()
        for position, expected in (ends_first, {1}), (1 - ends_first, {2}):
            thread, limit = users[position]
            thread.submit(limit.__exit__, None, None, None).result()
            assert threads() == expected


def test_blas_is_restored_after_two_fits_of_which_the_first_ends_first(threads):
    model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    demos = fs.Demonstrations([([0, 0, 0, 0], [1, 1, 0, 1])])
    second_began, first_ended, seconds, seen = Event(), Event(), [], []

    def in_second(_):
        second_began.set()
        assert first_ended.wait(60)
        seen.append(threads())

    def in_first(_):
        if not seconds:
            seconds.append(other.submit(fs.fit, model, demos, callback=in_second))
        assert second_began.wait(60)

    with ThreadPoolExecutor(1) as other:
        fs.fit(model, demos, callback=in_first)
        first_ended.set()
        seconds[0].result()
    assert (seen[0], threads()) == ({1}, {2})


def test_a_users_own_limit_is_restored(threads):
    with ThreadpoolController().limit(limits=3, user_api="blas"):
        with one_blas_thread():
            assert threads() == {1}
        assert threads() == {3}
    assert threads() == {2}


def test_a_limit_per_thread_is_set_and_lifted_by_each_thread(monkeypatch):
    class Library(local):  # behaves as MKL does
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library, second = Library(), one_blas_thread()
    monkeypatch.setattr(blas, "_libraries", lambda per_thread: [library] if per_thread else [])
    with ThreadPoolExecutor(1) as other:
        with one_blas_thread():
            other.submit(second.__enter__).result()
        assert (library.num_threads, other.submit(lambda: library.num_threads).result()) == (4, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(lambda: library.num_threads).result() == 4
