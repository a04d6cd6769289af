"""What `arm` makes of a model, with MuJoCo's own kinematics and distances as the judge."""

import mujoco
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from shapes import CRANE, PACKAGES, REAL, crane, mjcf, posed

from ccmpc_gym import arm
from ccmpc_gym.robots.arms.files import load

NAMES = "waist", "lift", "extend", "wrist", "swing"
PANDA = [f"panda_joint{number}" for number in range(1, 8)]


def random_qpos(model, generator):
    return generator.uniform(*np.where(model.jnt_limited[:, None], model.jnt_range, [-4, 4]).T)


def points_of(model, data, geom, generator):
    """On its surface, by MuJoCo's rays from outside; and inside it."""
    centre, ways = data.geom_xpos[geom], generator.normal(size=(60, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    if model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_MESH:
        mesh = model.mesh(model.geom_dataid[geom])
        vertices = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]]
        mixes = generator.dirichlet([0.5] * 3, 200)[:, None] @ generator.choice(vertices, (200, 3))
        return centre + np.vstack([vertices, mixes[:, 0]]) @ data.geom_xmat[geom].reshape(3, 3).T
    shape = centre, data.geom_xmat[geom], model.geom_size[geom]
    depths = [
        mujoco.mju_rayGeom(*shape, centre + 2 * way, -way, model.geom_type[geom]) for way in ways
    ]
    return centre + np.vstack(
        [share * (2 - np.array(depths))[:, None] * ways for share in (1, 0.6)]
    )


def uncovered(robot, model, bodies):
    """The most metres by which a point of those bodies lies outside all spheres."""
    generator, worst = np.random.default_rng(0), -np.inf
    for _ in range(8):
        data = posed(model, random_qpos(model, generator))
        centres = robot.body.centres_at([data.joint(name).qpos[0] for name in robot.joints])
        for geom in np.flatnonzero(np.isin(model.geom_bodyid, bodies)):
            gaps = cdist(points_of(model, data, geom, generator), centres) - robot.body.radii
            worst = max(worst, gaps.min(axis=1).max())
    return worst


@pytest.mark.slow
@pytest.mark.parametrize(
    "joints", [None, NAMES[::-1], NAMES[:2], ["waist", "lift", "wrist"], ["wrist"]]
)
def test_the_spheres_hold_every_shape_wherever_the_other_joints_are(joints):
    model = mjcf()
    robot = arm(model, 0.05, 1.0, joints)
    assert robot.joints == tuple(joints or NAMES)
    moved = range(1, 7) if joints != ["wrist"] else [model.body("hook").id]
    assert uncovered(robot, model, moved) <= 1e-6


def test_they_stick_out_by_no_more_than_the_tolerance():
    model, robot = (
        mjcf(
            CRANE.replace(
                "</worldbody>", '<body mocap="true"><geom size="1e-4"/></body></worldbody>'
            )
        ),
        crane(),
    )
    data, generator = posed(model, model.qpos0), np.random.default_rng(0)
    centres, gaps = robot.body.centres_at(model.qpos0), []
    for sphere in generator.integers(len(centres), size=400):
        way = generator.normal(size=3)
        data.mocap_pos[0] = centres[sphere] + robot.body.radii[sphere] * way / np.linalg.norm(way)
        mujoco.mj_kinematics(model, data)
        gaps.append(
            min(
                mujoco.mj_geomDistance(model, data, geom, model.ngeom - 1, 1, None)
                for geom in range(2, model.ngeom - 1)
            )
        )
    assert robot.tolerance / 2 < max(gaps) < 1.1 * robot.tolerance  # round shapes have corners here


def test_gaps_between_shapes_are_mujocos_and_never_more():
    model, robot, generator = mjcf(), crane(), np.random.default_rng(0)
    geoms = [geom for part in robot.parts for geom in part.geoms]
    for contacts in robot.body.within, robot.body.with_scene:
        for _ in range(40):
            data = posed(model, random_qpos(model, generator))
            true = np.array(
                [
                    mujoco.mj_geomDistance(model, data, geoms[one], geoms[other], 9, None)
                    for one, other in contacts.pairs.hulls
                ]
            )
            (own,) = contacts.gaps(data.qpos[None])
            assert (own <= true.clip(min=0) + 1e-5).all()
            assert (own > 0.99 * true - 0.008)[true > 0.008].all()
    assert robot.fixed_shapes == ("floor", "table")


def kept_apart(robot):
    owners = np.repeat(
        [part.name for part in robot.parts], [len(part.hulls) for part in robot.parts]
    )
    return {
        frozenset(pair)
        for one in (robot.body.within, robot.body.with_scene)
        for pair in owners[one.pairs.hulls].tolist()
    }


def test_neighbours_and_what_the_model_excludes_are_skipped():
    assert {
        frozenset(pair) for pair in (("hook", "boom"), ("mast", "boom"), ("hook", "floor"))
    } <= kept_apart(crane())
    assert not {frozenset(pair) for pair in (("hook", "rod"), ("turret", "boom"))} & kept_apart(
        crane()
    )
    text = CRANE.replace(
        "</mujoco>", '<contact><exclude body1="hook" body2="boom"/></contact></mujoco>'
    )
    fewer = kept_apart(
        arm(mjcf(text.replace('name="table"', 'name="table" contype="2" conaffinity="2"')), 0.05, 1)
    )
    assert {pair for pair in kept_apart(crane()) if "table" not in pair} - fewer == {
        frozenset(["hook", "boom"])
    }
    assert not any("table" in pair for pair in fewer)


def test_a_first_link_is_kept_off_the_parts_of_its_base_that_it_does_not_rest_on():
    post = '<body name="base"><geom name="post" pos="0.13 0 0.4" size="0.02"/>'
    text = edited('<body name="base">', post).replace(
        'size="0.07 0.07 0.16"', 'size="0.07 0.15 0.21"'
    )
    pairs = kept_apart(arm(mjcf(text), 0.05, 1))
    assert frozenset(["turret", "post"]) in pairs and frozenset(["turret", "base"]) not in pairs


def test_shapes_that_always_touch_are_skipped_with_a_warning():
    with pytest.warns(UserWarning, match="'turret' and 'table' touch in nearly every pose"):
        arm(mjcf(CRANE.replace('pos="0.7 0.3 0.15"', 'pos="0.1 0 0.15"')), 0.05, 1)


def test_things_that_move_by_themselves_are_no_part_of_it():
    more = '<body pos="1 1 1"><freejoint/><geom size="0.1"/></body>'
    more += '<body mocap="true"><geom size="0.1"/></body>'
    robot = arm(
        mjcf(CRANE.replace("</worldbody>", more + "</worldbody>")), 0.05, [1.5, 1.5, 0.4, 1.5, 1.5]
    )
    assert robot.same_as(crane()) and robot.fixed_shapes == ("floor", "table")


def test_a_mimic_follows_and_a_held_joint_stays():
    mimic = '<equality><joint joint1="swing" joint2="lift" polycoef="0.1 -0.5 0 0 0"/></equality>'
    robot = arm(
        mjcf(CRANE.replace("</mujoco>", mimic + "</mujoco>")), 0.05, 1, held={"extend": 0.25}
    )
    assert robot.joints == ("waist", "lift", "wrist")
    data, generator = (
        posed(mjcf(), [1, -0.8, 0.25, 2, 0.1 - 0.5 * (-0.8 - 0.2)]),
        np.random.default_rng(0),
    )
    points = np.vstack([points_of(mjcf(), data, geom, generator) for geom in range(2, 9)])
    assert (cdist(points, robot.body.centres_at([1, -0.8, 2])) - robot.body.radii).min(
        axis=1
    ).max() < 1e-6


def edited(old, new):
    assert old in CRANE
    return CRANE.replace(old, new)


LOOP = (
    '<equality><connect name="strut" body1="mast" body2="boom" anchor="0 0 0"/></equality></mujoco>'
)


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (
            edited('name="base">', 'name="base"><freejoint name="root"/>'),
            {},
            "'root'.*floating base",
        ),
        (
            edited('name="base">', 'name="base"><freejoint name="root"/>'),
            {"joints": NAMES},
            "'root'.*floating base",
        ),
        (
            edited('name="base">', 'name="base"><joint name="rail" type="slide"/>'),
            {"joints": NAMES},
            "'rail' slides with no limit",
        ),
        (edited("</mujoco>", LOOP), {}, "'strut' ties 'mast' to 'boom'.*closed chain"),
        (edited('axis="0 1 0.2" range="-3 3"', 'type="ball"'), {}, "'wrist' is a ball joint"),
        (
            edited("<asset>", '<default><geom contype="0" conaffinity="0"/></default><asset>'),
            {},
            "no collision shapes",
        ),
        (CRANE, {"joints": ["waist", "elbow"]}, "no joint 'elbow'; it has waist, lift"),
        (CRANE, {"joints": "waist"}, "list of the joints' names"),
        (CRANE, {"joints": []}, "no joint to drive"),
        (CRANE, {"joints": ["waist", "waist"]}, "twice"),
        (CRANE, {"held": {"lift": np.nan}}, "held"),
        (CRANE, {"max_speed": None}, "no top speed for waist.*max_speed"),
        (CRANE, {"max_speed": [1, 2]}, "max_speed"),
        (CRANE, {"dt": 0}, "dt"),
        (CRANE, {"tolerance": 1e-4}, "larger tolerance"),
    ],
    ids=lambda one: one[:30] if isinstance(one, str) and "<" not in one else "",
)
def test_a_bad_arm_is_refused_by_name(text, keywords, message):
    with pytest.raises(ValueError, match=message):
        arm(mjcf(text), **{"dt": 0.05, "max_speed": 1} | keywords)


@pytest.mark.slow
def test_the_panda_as_it_is_shipped(tmp_path):
    path = REAL / "panda_description/urdf/panda.urdf"
    robot, model = arm(path, 0.05, 2.5, PANDA), load(path).model
    assert robot.input_high.tolist() == [2.175] * 4 + [2.5] * 3
    assert (robot.state_low[3], robot.state_high[3]) == (-3.0718, -0.0698)
    assert 35 < len(robot.body.radii) < 50 and uncovered(robot, model, range(model.nbody)) <= 1e-6
    # Franka's published place of the flange, with the arm in its ready pose.
    flange = (
        posed(model, np.pi * np.array([0, -0.25, 0, -0.75, 0, 0.5, 0.25, 0, 0]))
        .body("panda_hand")
        .xpos
    )
    assert flange == pytest.approx([0.307, 0, 0.590], abs=1e-3)
    assert frozenset(["panda_hand", "panda_link0"]) in kept_apart(robot)
    assert frozenset(["panda_hand", "panda_link3"]) not in kept_apart(robot)  # by its SRDF
    assert (
        len(robot.draw(path=tmp_path / "panda.png").axes) == 3
        and (tmp_path / "panda.png").stat().st_size > 20_000
    )


@pytest.mark.slow
def test_fetch_with_its_locked_base_its_table_and_its_mocap_weld():
    parts = "shoulder_pan shoulder_lift upperarm_roll elbow_flex forearm_roll wrist_flex wrist_roll"
    joints, held = (
        [f"robot0:{part}_joint" for part in parts.split()],
        {f"robot0:slide{k}": 0.0 for k in range(3)},
    )
    with pytest.warns(UserWarning, match="'robot0:torso_lift_joint'.*stay at 0"):
        robot = arm(
            PACKAGES / "gymnasium_robotics/envs/assets/fetch/reach.xml", 0.05, 1, joints, held=held
        )
    assert robot.fixed_shapes == ("floor0", "table0") and np.isinf(robot.state_high[2])
