"""What a user passes as `constraints=`: one list for all robots, or a list for each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ccmpc_gym.checks import Integers
from ccmpc_gym.constraints.interface import Condition

MAX_CONDITIONS = 1000

Conditions = Iterable[Condition] | Condition | None


@dataclass(slots=True)
class ConditionSets:
    """Holds the conditions of a batch of robots. It is never changed."""

    sets: list[tuple[Condition, ...]]
    shared: bool = False  # whether there is a single set, which is for all robots

    def of_robot(self, index: int) -> tuple[Condition, ...]:
        """Return one robot's conditions."""
        return self.sets[0 if self.shared else index]

    def of_robots(self, indices: Integers) -> "ConditionSets":
        """Return the conditions of these robots, as a batch of their own."""
        return self if self.shared else ConditionSets([self.sets[index] for index in indices])

    def as_given(self) -> Any:
        """Return the conditions in the form that a user passes."""
        return self.sets[0] if self.shared else self.sets

    def __add__(self, other: "ConditionSets") -> "ConditionSets":
        if self is NO_CONDITIONS or other is NO_CONDITIONS:
            return other if self is NO_CONDITIONS else self
        count = max(len(self.sets), len(other.sets))
        sets = [self.of_robot(index) + other.of_robot(index) for index in range(count)]
        return ConditionSets(sets, self.shared and other.shared)


NO_CONDITIONS = ConditionSets([()], shared=True)


def stacked_sets(by_robot: Sequence[ConditionSets]) -> ConditionSets:
    """Return the conditions of lone robots as those of one batch."""
    sets = [conditions.of_robot(0) for conditions in by_robot]
    return ConditionSets(sets) if any(sets) else NO_CONDITIONS


def checked_conditions(given: Any) -> tuple[Condition, ...]:
    """Return a user's conditions for one robot, or raise `ValueError` if they are not such."""
    if given is None:
        return ()
    conditions = tuple(given) if isinstance(given, Iterable) else (given,)
    for condition in conditions:
        if not isinstance(condition, Condition):
            raise ValueError(
                f"constraints must be a list of Walls and Barrier, but it has {condition!r:.80}"
            )
    if len(conditions) > MAX_CONDITIONS:
        raise ValueError(
            f"at most {MAX_CONDITIONS} constraints, got {len(conditions)}; one Walls holds any "
            f"number of segments"
        )
    return conditions


def checked_for_all(given: Any) -> ConditionSets:
    """Return a user's one list of conditions as that of every robot, or raise `ValueError`."""
    conditions = checked_conditions(given)
    return ConditionSets([conditions], shared=True) if conditions else NO_CONDITIONS


def checked_for_each(given: Any, count: int) -> ConditionSets:
    """Read a user's list of conditions for all `count` robots, or list of such lists for each."""
    if isinstance(given, Iterable):
        given = list(given)
    if not isinstance(given, list) or all(isinstance(item, Condition) for item in given):
        return checked_for_all(given)
    sets = [checked_conditions(item) for item in given]
    if len(sets) != count:
        raise ValueError(f"the filter has {count} robots, but the constraints are for {len(sets)}")
    return ConditionSets(sets)
