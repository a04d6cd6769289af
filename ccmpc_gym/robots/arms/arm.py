"""`arm`: the entry point that users call. It can be imported without MuJoCo."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from numpy.typing import ArrayLike

from ccmpc_gym.robots.arms.robot import Arm


def require_extra() -> None:
    """Raise an `ImportError` that says what to install, if the extra `arms` is missing."""
    if not all(map(find_spec, ("mujoco", "trimesh"))):
        raise ImportError("arms need MuJoCo and trimesh: pip install '.[arms]', in the checkout")


def arm(
    model: Any,
    dt: float,
    max_speed: ArrayLike | None = None,
    joints: Sequence[str] | None = None,
    *,
    held: Mapping[str, float] | None = None,
    tolerance: float | None = None,
    max_input_rate: ArrayLike | None = None,
) -> Arm:
    """Return an arm whose state is its joints' positions, and whose input is their speeds.

    A filter keeps it clear of obstacles, of itself and of its model's fixed shapes, and within its
    joints' limits. The result has the joints' names as `joints`, and `draw(state, path)` shows its
    spheres.

    Args:
        model: the path of a URDF or MJCF file, or a `mujoco.MjModel`.
        dt: the seconds that one step lasts.
        max_speed: in rad/s or m/s, for all joints or for each. A URDF's own limits hold too.
        joints: the names of the driven joints, in the order of the state. By default, they are all
            that mimic no other. The rest, such as fingers, may be anywhere in their range.
        held: a mapping from name to position, for the joints that are known to stay still.
        tolerance: the metres by which a sphere may stick out. By default, it is 3% of the arm's
            reach.
        max_input_rate: the joints' greatest accelerations, as for `LinearDynamics`.
    """
    require_extra()
    # These import MuJoCo, which is optional.
    from ccmpc_gym.robots.arms.building import build
    from ccmpc_gym.robots.arms.files import load
    from ccmpc_gym.robots.arms.tree import Tree

    source = load(model)
    tree = Tree(source.model, joints, held)
    return build(tree, source.speeds, dt, max_speed, tolerance, max_input_rate)
