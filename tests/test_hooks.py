import copy
import gc
import pickle
import weakref
from functools import cached_property

import numba
import numpy as np
import pytest

from ccmpc_gym.hooks import Rebound, bound, call, count, item, nothing


@numba.njit
def weighted(values, parts, first, second):
    flag, (factor, others) = parts
    return flag * factor * values[first] + others[0, second]


@numba.njit
def summed(hooks, number):
    total = 0
    for index in range(count(hooks)):
        total += call(item(hooks, index), number)
    return total


@numba.njit
def doubled(values, number):
    if number < 0:
        raise FloatingPointError("below zero")
    values[0] *= 2
    return number


def test_a_bound_function_reads_what_its_arrays_hold_now_and_keeps_them_alive():
    values, others = np.zeros(3), np.arange(8, dtype=np.float32).reshape(2, 4)[:, ::2]
    hook, watch = bound(weighted, values, (True, (0.5, others)), numbers=2), weakref.ref(values)
    values[:] = 2, 4, 6
    del values
    gc.collect()
    assert (hook(2, 1), hook(0, 0), watch() is None) == (5, 1, False)
    assert bound(weighted, np.arange(3), (True, (2, np.ones((1, 2)))), 2, numbers=1)(1) == 5
    del hook
    assert watch() is None


def test_compiled_code_calls_any_hook_and_takes_flags_and_none_as_numbers():
    hooks = [nothing, lambda n: n + 1, lambda n: n > 0, np.isfinite]
    assert bound(summed, [*hooks, bound(doubled, np.ones(1), numbers=1)], numbers=1)(7) == 17
    assert bound(summed, [], numbers=1)(7) == 0


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("hook", "error"),
    [
        (lambda _: 1 / 0, ZeroDivisionError),
        (interrupt, KeyboardInterrupt),
        (lambda _: "text", ValueError),
        (lambda n: bound(doubled, np.ones(1), numbers=1)(-n), FloatingPointError),
    ],
)
def test_an_error_passes_through_every_layer_and_ends_the_work(hook, error):
    values = np.ones(1)
    inner = bound(summed, [hook, bound(doubled, values, numbers=1)], numbers=1)
    with pytest.raises(error):
        bound(summed, [inner], numbers=1)(1)
    assert values == 1


class Doubler(Rebound):
    def __init__(self):
        self.values = np.ones(1)

    @cached_property
    def run(self):
        return bound(doubled, self.values, 0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_works_on_its_own_arrays(duplicate):
    first = Doubler()
    first.run()
    second = duplicate(first)
    second.run()
    assert (first.values, second.values) == (2, 4)
