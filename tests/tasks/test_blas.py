"""The limit of one BLAS thread holds for as long as any fit needs it."""

import threading

from threadpoolctl import ThreadpoolController

from fastserd.tasks.blas import one_blas_thread


def test_overlapping_fits_keep_the_blas_limit_until_the_last_ends():
    blas = ThreadpoolController().select(user_api="blas")
    assert blas.lib_controllers

    def threads():
        return {library.num_threads for library in blas.lib_controllers}

    first, second = one_blas_thread(), one_blas_thread()
    with blas.limit(limits=2):
        first.__enter__()
        other = threading.Thread(target=second.__enter__)
        other.start()
        other.join()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
