import threading
from concurrent.futures import CancelledError

import pytest

from sps.detect.crew import Crew

PATIENCE = 60  # seconds, after which a test that would hang fails


@pytest.mark.parametrize("size", [1, 2, 5])
def test_each_lane_keeps_its_order_and_every_part_is_done_once(size):
    done = {lane: [] for lane in "abc"}

    def job(lane, number):
        done[lane].append(sum(crew.map(lambda part: part * number, range(7))))

    with Crew(size) as crew:
        for future in [crew.submit(lane, job, lane, number) for number in range(200) for lane in done]:
            future.result(PATIENCE)
    assert done == {lane: list(range(0, 21 * 200, 21)) for lane in "abc"}


def test_lanes_and_parts_run_side_by_side():
    meeting = threading.Barrier(3, timeout=PATIENCE)
    with Crew(3) as crew:
        assert {future.result() for future in [crew.submit(lane, meeting.wait) for lane in "abc"]} == {0, 1, 2}
        assert set(crew.submit("a", crew.map, lambda _: meeting.wait(), range(3)).result()) == {0, 1, 2}


@pytest.mark.parametrize("size", [1, 3])
def test_an_error_in_a_part_reaches_the_caller_and_no_thread_is_left(size):
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError), Crew(size) as crew:
        crew.submit("a", crew.map, lambda part: 1 / part, [3, 2, 1, 0]).result(PATIENCE)
    assert threading.active_count() == before


def test_leaving_early_frees_a_job_that_waits_for_one_which_never_began():
    both_began, later = threading.Barrier(3, timeout=PATIENCE), []

    def wait_for_later():
        both_began.wait()
        return later[0].result(PATIENCE)

    with Crew(2) as crew:
        first = crew.submit("a", wait_for_later)
        later.append(crew.submit("a", int))
        second = crew.submit("b", wait_for_later)
        both_began.wait()
    assert [type(job.exception(0)) for job in (first, second)] == [CancelledError] * 2
