"""`arm`: a robot whose state is its joints' positions, and whose body comes from its file."""

import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.linear import LinearDynamics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ccmpc_gym.robots.arms.parts import Part


class Arm(LinearDynamics):
    """What `arm` gives: a `LinearDynamics` with a `body`.

    It has the names of its `joints`, in the order of the state, of its `links` and of its model's
    `fixed_shapes`; and its `reach` and `tolerance` in metres.
    """

    body: Chain
    joints: tuple[str, ...]
    links: tuple[str, ...]
    fixed_shapes: tuple[str, ...]
    reach: float
    tolerance: float
    _parts: list["Part"]
    _resting: list[tuple[int, int]]

    @property
    def parts(self) -> list["Part"]:
        return self._parts.copy()

    @property
    def resting(self) -> list[tuple["Part", "Part"]]:
        return [(self._parts[one], self._parts[other]) for one, other in self._resting]

    def draw(
        self, state: ArrayLike | None = None, path: str | os.PathLike[str] | None = None
    ) -> "Figure":
        """A Matplotlib figure of the spheres over the collision shapes, saved to any `path`."""
        from ccmpc_gym.robots.arms.drawing import draw_spheres

        if state is None:
            state = np.array([self.state_low, self.state_high]).clip(-np.pi, np.pi).mean(axis=0)
        figure = draw_spheres(
            self.body, self._parts, checks.finite("state", state, (self.state_dim,))
        )
        if path is not None:
            figure.savefig(path)
        return figure


def require_extra() -> None:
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
    """An arm: state the joints' positions, input their speeds. See docs/bodies.md.

    It is kept clear of obstacles, of itself and of its model's fixed shapes, and within its joints'
    limits. The result has their names as `joints`, and `draw(state, path)` shows its spheres.

    Args:
        model: the path of a URDF or MJCF file, or a `mujoco.MjModel`.
        max_speed: in rad/s or m/s, for all joints or for each. A URDF's own limits hold too.
        joints: the names of those that are driven, in the order of the state; by default, all that
            mimic no other. The rest, such as fingers, may be anywhere in their range.
        held: the position of each joint that is known to stay still.
        tolerance: the metres by which a sphere may stick out; by default, 3% of the arm's reach.
        max_input_rate: the joints' greatest accelerations, as for `LinearDynamics`.
    """
    require_extra()
    from ccmpc_gym.robots.arms.building import build
    from ccmpc_gym.robots.arms.files import load
    from ccmpc_gym.robots.arms.tree import Tree

    source = load(model)
    return build(
        Tree(source.model, joints, held), source.speeds, dt, max_speed, tolerance, max_input_rate
    )
