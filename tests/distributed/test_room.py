"""The workers' room and shares, without any workers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsform
from nsform.distributed.room import Room, Supply, rounds_of_moves


@given(st.integers(1, 6), st.data())
def test_moves_even_out_any_placement(count, data):
    workers = [str(k) for k in range(count)]
    sizes = data.draw(st.lists(st.integers(50, 150), min_size=4 * count, max_size=4 * count))
    holders = [data.draw(st.sampled_from(workers)) for _ in sizes]
    for moves in rounds_of_moves(holders, sizes, workers):
        assert len({worker for _, worker in moves}) == len(moves)
        for k, worker in moves:
            holders[k] = worker
    assert np.bincount(list(map(int, holders)), sizes).max() <= 1.3 * sum(sizes) / count


def test_nothing_moves_if_shares_are_even_or_cannot_be():
    assert rounds_of_moves(["a", "b", None], [10, 11, 1], ["a", "b"]) == rounds_of_moves(["a"], [9], ["a", "b"]) == []


def test_the_smallest_worker_decides_and_workers_of_one_host_share_it():
    large, unlimited = Supply("a", 1000, 9000, 50, 10**6), Supply("b", 0, 2000, 300, 500)
    assert Room.of([large]) == (1, 600, 4800)
    assert Room.of([large, unlimited, unlimited]) == (3, 400, 250)
    assert Room.of([large, large._replace(used=900)]) == (2, 0, 0)


def test_only_what_is_passing_may_go_to_disk():
    room = Room(workers=4, memory=100, disk=200)
    room.require(400, "This", "Try")
    room.require(1200, "This", "Try", passing=True)
    room.require_on_each(100, "This", "Try")
    for refuse in (
        lambda: room.require(401, "This", "Try"),
        lambda: room.require(1201, "This", "Try", passing=True),
        lambda: room.require_on_each(101, "This", "Try"),
    ):
        with pytest.raises(nsform.CompressionError, match="past the memory limit of the cluster"):
            refuse()
    assert [room.turns(nbytes) for nbytes in (100, 101, 1200)] == [1, 2, 12]
    assert room.ample_for(200) and not room.ample_for(201)
