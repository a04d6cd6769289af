"""`Arm`: a robot whose state is its joints' positions, and whose body comes from its file."""

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.linear import LinearDynamics

if TYPE_CHECKING:  # these would load Matplotlib and MuJoCo
    from matplotlib.figure import Figure

    from ccmpc_gym.robots.arms.parts import Part


class Arm(LinearDynamics):
    """Describes an arm as a `LinearDynamics` with a `body`. The function `arm` builds one.

    Attributes:
        joints: the names of the driven joints, in the order of the state.
        links: the names of the robot's own parts.
        fixed_shapes: the names of the other shapes in its model.
        reach: the metres from its first joint to its farthest point, along the links.
        tolerance: the metres by which a sphere may stick out.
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
        """The collision shapes of the `links`, and then those of the `fixed_shapes`."""
        return self._parts.copy()

    @property
    def resting(self) -> list[tuple["Part", "Part"]]:
        """The pairs of parts that lie against each other, and so are not kept apart."""
        return [(self._parts[first], self._parts[second]) for first, second in self._resting]

    def draw(
        self, state: ArrayLike | None = None, path: str | os.PathLike[str] | None = None
    ) -> "Figure":
        """Return a Matplotlib figure of the spheres over the collision shapes.

        Args:
            state: (n,) the joints' positions. By default, each is in the middle of its range.
            path: a file to save the figure to.
        """
        from ccmpc_gym.robots.arms.drawing import draw_spheres  # it loads Matplotlib

        if state is None:
            state = np.array([self.state_low, self.state_high]).clip(-np.pi, np.pi).mean(axis=0)
        state = checks.finite("state", state, (self.state_dim,))
        figure = draw_spheres(self.body, self._parts, state)
        if path is not None:
            figure.savefig(path)
        return figure
