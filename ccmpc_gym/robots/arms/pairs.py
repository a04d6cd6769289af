"""The distances that keep two parts of an arm apart, or a part from a fixed shape.

Mostly those are the sums of their spheres' radii. But spheres stick out, and those of two parts
that are a few joints apart may overlap in most poses, which would lock the arm. For such parts the
poses in which the true shapes touch are mapped, and the distances shrink to just rule those out.
"""

from typing import Any, NamedTuple

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.chain import FIXED, Chain
from ccmpc_gym.robots.arms.parts import Part, exposed
from ccmpc_gym.robots.arms.shapes import touching_planes
from ccmpc_gym.robots.arms.tree import Tree
from ccmpc_gym.robots.bodies.gaps import Gaps

_POSES = 1024
_FACES, _OTHER_PLANES = 24, 40  # of a fixed shape
_OFTEN, _ALWAYS = 0.02, 0.95  # of the poses
_MOST_JOINTS, _MOST_CELLS = 3, 4096  # of a map
_FINEST = 0.02  # of the spheres' radii: the motion within a cell
_UNDECIDED = 0.1  # of a map's poses may be ruled out because they were not shown to be clear
_LOST_TO_ERROR = 0.05  # of the poses, at most, by a margin between two of the arm's own parts


class _Pair(NamedTuple):
    """Two parts, and the P pairs of their spheres."""

    first: Part
    second: Part
    spheres: np.ndarray
    others: np.ndarray
    planes: Array | None  # if the second is fixed

    def distances(self, centres: Array) -> Array:
        """(K, P), from the centres (K, S, 3)."""
        own = centres[:, self.spheres]
        if self.planes is None:
            return np.linalg.norm(own - centres[:, self.others], axis=2)
        return (own @ self.planes[:, :3].T + self.planes[:, 3]).max(axis=2)


def gaps_of(tree: Tree, parts: list[Part], chain: Chain, owners: np.ndarray) -> list[Gaps]:
    """From the arm itself, and from the scene. `owners` (S,) are the spheres' parts."""
    fixed = [number for number, part in enumerate(parts) if part.carrier == FIXED]
    planes, boxes = np.empty((len(fixed), _FACES + _OTHER_PLANES, 4)), np.empty((len(fixed), 2, 3))
    for shape, (hull,) in enumerate(parts[number].hulls for number in fixed):
        planes[shape] = np.resize(touching_planes(hull, _FACES, _OTHER_PLANES), planes.shape[1:])
        boxes[shape] = hull.min(axis=0), hull.max(axis=0)
    span = np.where(np.isfinite(tree.limits), tree.limits, [[-np.pi], [np.pi]])
    centres = chain.centres_at(qmc.scale(qmc.Sobol(span.shape[1], seed=0).random(_POSES), *span))
    scene = [number for number in fixed if not parts[number].is_own]
    radii = chain.radii - np.array([sum(parts[owner].play.values()) for owner in owners])

    rows: dict[bool, list[tuple[Any, ...]]] = {True: [], False: []}
    for one, other in exposed(tree, parts):
        first, second, is_fixed = parts[one], parts[other], other in fixed
        theirs = [~fixed.index(other)] if is_fixed else np.flatnonzero(owners == other)
        spheres, others = (
            each.ravel() for each in np.meshgrid(np.flatnonzero(owners == one), theirs)
        )
        pair = _Pair(first, second, spheres, others, planes[~theirs[0]] if is_fixed else None)
        play = sum(
            metres
            for a, b in ((first, second), (second, first))
            for joint, metres in a.play.items()
            if joint not in b.play
        )
        distances, least = (
            pair.distances(centres),
            radii[spheres] + (0 if is_fixed else radii[others]) + play,
        )
        if (distances < least).any(axis=1).mean() > _OFTEN:
            least = _Map(tree, chain, pair, span).tightened(least, distances, exact=not play)
        for row in np.flatnonzero(least > -np.inf):
            room = np.append(distances[distances[:, row] > least[row], row] - least[row], 0)
            spare = np.quantile(room, _LOST_TO_ERROR) if second.is_own else np.median(room) / 2
            named = one if second.is_own else scene.index(other)
            rows[second.is_own].append((spheres[row], others[row], least[row], spare, named))
    kinds = int, int, float, float, int
    columns = (
        [np.array([row[k] for row in own], kind) for k, kind in enumerate(kinds)]
        for own in rows.values()
    )
    return [Gaps(*own, planes, boxes) for own in columns]


class _Map:
    """Of two parts' true gap, over the states that move one against the other."""

    def __init__(self, tree: Tree, chain: Chain, pair: _Pair, span: Array) -> None:
        self._chain, self._pair, self._span, joints = chain, pair, span, chain.joints
        self._between = sorted(
            set(joints.carrying(pair.first.carrier)) ^ set(joints.carrying(pair.second.carrier))
        )
        self._states = np.unique(joints.states[self._between])
        endless = joints.slides & ~np.isfinite(tree.limits).all(axis=0)[joints.states]
        self._mappable = len(self._states) <= _MOST_JOINTS and not endless[self._between].any()
        spec = mujoco.MjSpec()
        for part in (pair.first, pair.second):
            body = spec.worldbody.add_body(mocap=True)
            for hull in part.hulls:
                mesh = spec.add_mesh(name=str(len(spec.meshes)), uservert=hull.ravel())
                body.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH, meshname=mesh.name)
        self._model = spec.compile()

    def tightened(self, least: Array, distances: Array, exact: bool) -> Array:
        """In place of `least` (P,); -inf for a pair of spheres that is not needed.

        `distances` (K, P) are those in random poses. Unless `exact`, a loose joint is between.
        """
        names = f"{self._pair.first.name!r} and {self._pair.second.name!r}"
        poses = np.random.default_rng(0).uniform(*self._span, (128, self._span.shape[1]))
        if (self._gaps(poses) <= 0).mean() > _ALWAYS:
            checks.warn(
                f"{names} touch in nearly every pose, so the filter does not keep them apart"
            )
            return np.full(len(least), -np.inf)
        options = [least]
        if exact and self._mappable:
            options.append(
                self._ruling_out(*self._touching(least, self._levers(poses)), least, distances)
            )
        blocked = [(distances < one).any(axis=1).mean() for one in options]
        if min(blocked) > _ALWAYS:
            raise ValueError(
                f"the spheres of {names} overlap in nearly every pose. Give a smaller tolerance; "
                f"or put the joints between them in joints or held; or exclude that pair in the model"
            )
        return options[int(np.argmin(blocked))]

    def _touching(self, least: Array, levers: Array) -> tuple[Array, float]:
        """The middles (K, n) of the cells in which the parts may touch, and the metres that they
        move within one. Cells are halved until their gap exceeds that, or they are too many."""
        cells, halves = self._span.mean(axis=0)[None], np.ptp(self._span, axis=0) / 2
        finest, share = _FINEST * self._chain.radii[self._pair.spheres].max(), 1.0
        while True:
            motion = float(levers @ halves)
            cells = cells[(self._distances(cells) < least + motion).any(axis=1)]
            gaps = self._gaps(cells)
            cells, gaps = cells[gaps <= motion], gaps[gaps <= motion]
            if motion <= finest or not 0 < 2 * len(cells) <= _MOST_CELLS:
                break
            shift = halves / 2 * (np.arange(len(halves)) == (levers * halves).argmax())
            cells, halves, share = (
                np.vstack([cells - shift, cells + shift]),
                halves - shift,
                share / 2,
            )
        # Parts that glide past each other a hair apart are never shown to be clear.
        return cells[gaps <= 0] if share * (gaps > 0).sum() > _UNDECIDED else cells, motion

    def _ruling_out(self, cells: Array, motion: float, least: Array, distances: Array) -> Array:
        """Each cell goes to the pair of spheres that loses fewest poses by ruling it out."""
        needed, tight = self._distances(cells) + motion, np.full(len(least), -np.inf)
        lost = np.array([*map(np.searchsorted, np.sort(distances.T), needed.T)]).T
        chosen = (lost + np.tanh(needed - least) / 2).argmin(axis=1)  # or else the deepest
        np.maximum.at(tight, chosen, needed[np.arange(len(cells)), chosen])
        return tight

    def _distances(self, states: Array) -> Array:
        return self._pair.distances(self._chain.centres_at(states))

    def _levers(self, poses: Array) -> Array:
        """The metres (n,) that a unit of each state moves a point that both parts could share."""
        joints, levers = self._chain.joints, np.zeros(poses.shape[1])
        frames, parts = joints.frames(poses), (self._pair.first, self._pair.second)
        points = [
            np.vstack(part.hulls) @ frames[:, part.carrier, :, :3].swapaxes(1, 2)
            + frames[:, None, part.carrier, :, 3]
            for part in parts
        ]
        for joint in self._between:
            axis = frames[:, None, joint, :, :3] @ joints.axes[joint]
            anchor = frames[:, None, joint] @ np.append(joints.anchors[joint], 1)
            lever = min(
                np.linalg.norm(np.cross(own - anchor, axis), axis=2).max() for own in points
            )
            levers[joints.states[joint]] += abs(joints.gains[joint]) * (
                1.0 if joints.slides[joint] else lever
            )
        return levers

    def _gaps(self, states: Array) -> Array:
        """(K,) between the hulls; negative if they overlap."""
        model, pair, data = self._model, self._pair, mujoco.MjData(self._model)
        frames = self._chain.joints.frames(states)[:, [pair.first.carrier, pair.second.carrier]]
        turns = Rotation.from_matrix(frames[..., :3].reshape(-1, 3, 3)).as_quat()[:, [3, 0, 1, 2]]
        split, gaps = len(pair.first.hulls), np.empty(len(states))
        geoms = [(one, other) for one in range(split) for other in range(split, model.ngeom)]
        for pose, quaternions in enumerate(turns.reshape(-1, 2, 4)):
            data.mocap_pos[:], data.mocap_quat[:] = frames[pose, :, :, 3], quaternions
            mujoco.mj_kinematics(model, data)
            gaps[pose] = min(
                mujoco.mj_geomDistance(model, data, *both, checks.LARGEST, None) for both in geoms
            )
        return gaps
