"""`control.limit`, in steps of 0.1 s."""

import pytest

from rt import InputError, Trip
from rt.blocks.control.limit import Limit


def trips(values, **settings):
    """The reason of each trip, by the number of its step."""
    limit, found = Limit(**{"low": 10, "high": 20, **settings}), {}
    limit.start()
    for number, limit.measurement in enumerate(values):
        try:
            limit.step(0.1)
        except Trip as trip:
            found[number] = str(trip)
        assert limit.exceeded == (limit.measurement in (9, 21))
    return found


@pytest.mark.parametrize(("value", "limit"), [(9, 10), (21, 20)])
def test_it_trips_once_after_its_persistence_and_names_the_limit_that_was_passed(value, limit):
    assert trips([value] * 6) == {2: f"outside its limits: {value} against a limit of {limit}"}


def test_the_limits_themselves_are_allowed():
    assert not trips([10, 20], persistence=0)


def test_time_back_inside_counts_down_and_does_not_reset():
    assert list(trips([21, 21, 15, 21, 21])) == [4]
    assert not trips([21, 15] * 9)


def test_it_trips_anew_only_after_it_has_counted_all_the_way_down():
    assert list(trips([21] * 3 + [15] + [21] * 3)) == [2]
    assert list(trips([21] * 3 + [15] * 4 + [21] * 3)) == [2, 9]


def test_rounding_in_the_sum_of_the_steps_does_not_put_off_the_trip():
    assert list(trips([21] * 12, persistence=1)) == [9]


def test_a_limit_that_is_not_given_is_never_passed():
    limit = Limit(persistence=0)
    limit.start()
    for limit.measurement in (-1e300, 1e300):
        limit.step(0.1)
        assert not limit.exceeded


def test_limits_that_leave_no_room_are_refused():
    with pytest.raises(InputError, match="must be below high"):
        Limit(low=5, high=5).start()


def test_an_excess_from_the_first_step_trips():
    assert list(trips([21], persistence=0)) == [0]


def test_a_nanosecond_short_of_the_persistence_is_enough():
    assert list(trips([21], persistence=0.1 + 1e-9)) == [0]
