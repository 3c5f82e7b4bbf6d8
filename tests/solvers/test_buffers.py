"""The buffer pool reuses memory, but never while it is in use or beyond its limits."""

from fastserd.solvers.buffers import BufferPool


def test_a_borrowed_array_is_reused_only_after_its_last_view_is_gone():
    pool = BufferPool(max_size=100, max_idle=100, exact=True)
    buffer = pool.take(10)
    pool.give_back(buffer)
    view = pool.borrow(10)[2:].reshape(2, 4)
    assert pool.take(10) is not buffer
    del view
    assert pool.take(9) is not buffer
    assert pool.take(10) is buffer


def test_a_large_buffer_serves_smaller_requests_until_the_pool_is_trimmed():
    pool = BufferPool(max_size=50, max_idle=100, exact=False)
    large = pool.take(80)
    pool.give_back(large)
    assert pool.take(20) is large
    pool.give_back(large)
    pool.trim()
    assert pool.take(20) is not large


def test_trimming_drops_the_oldest_buffers():
    pool = BufferPool(max_size=100, max_idle=100, exact=True)
    buffers = [pool.take(size) for size in (40, 41, 42)]
    for buffer in buffers:
        pool.give_back(buffer)
    pool.trim()
    assert [pool.take(buffer.size) is buffer for buffer in buffers] == [False, True, True]
