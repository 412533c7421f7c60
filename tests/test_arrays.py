"""Tables of parallel arrays."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, ParallelArrays


@dataclass(frozen=True)
class Inner(ParallelArrays):
    number: Ints
    place: Floats


@dataclass(frozen=True)
class Outer(ParallelArrays):
    inner: Inner
    value: Floats


def table(*numbers):
    number = np.array(numbers)
    return Outer(Inner(number, np.outer(number, [1.0, -1.0])), 10.0 * number)


def assert_holds(found, *numbers):
    assert type(found) is Outer and len(found) == len(numbers)
    assert found.inner.number.tolist() == list(numbers)
    assert found.inner.place.tolist() == [[number, -number] for number in numbers]
    assert found.value.tolist() == [10 * number for number in numbers]


def test_rows_are_chosen_and_joined_through_nested_tables():
    joined = Outer.join(table(1, 2), table(3)[:0], table(4))
    assert_holds(joined, 1, 2, 4)
    assert_holds(joined[joined.value > 15], 2, 4)
    assert_holds(joined[np.array([2, 2, 0])], 4, 4, 1)


def test_replacing_rows_makes_a_copy_and_assigning_them_does_not():
    first = table(1, 2, 3)
    assert_holds(first.replaced(np.array([2, 0]), table(8, 9)), 9, 2, 8)
    assert_holds(first, 1, 2, 3)
    first[np.array([1])] = table(7)
    assert_holds(first, 1, 7, 3)
