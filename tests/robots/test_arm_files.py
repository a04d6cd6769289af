"""URDF files as people ship them."""

import numpy as np
import pytest
import trimesh

from ccmpc_gym import arm

URDF = """<?xml version="1.0"?>
<robot name="toy">
  <link name="base"><visual>
    <geometry><mesh filename="package://gone/look.dae"/></geometry></visual></link>
  <link name="upper"><collision name="c">
    <origin xyz="0.3 0 0"/><geometry>{shape}</geometry></collision></link>
  <link name="lower"><collision name="c">
    <geometry><cylinder radius="0.04" length="0.2"/></geometry></collision></link>
  <link name="finger"><collision><origin xyz="0.1 0 0"/>
    <geometry><sphere radius="0.03"/></geometry></collision></link>
  <joint name="a" type="continuous"><parent link="base"/><child link="upper"/><axis xyz="0 0 1"/>
    <limit lower="0" upper="1" velocity="2" effort="1"/></joint>
  <joint name="b" type="revolute"><parent link="upper"/><child link="lower"/><origin xyz="0.7 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-1" upper="2" velocity="1" effort="1"/></joint>
  <joint name="c" type="prismatic"><parent link="lower"/><child link="finger"/>
    <limit lower="0" upper="1" velocity="1" effort="1"/>
    <mimic joint="b" multiplier="0.1" offset="0.2"/></joint>
  <transmission name="t"><joint name="a"/></transmission>
</robot>"""
BAR = trimesh.creation.box((0.6, 0.1, 0.1))


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("urdf", "meshes"):
        (tmp_path / "toy" / folder).mkdir(parents=True)

    def write(shape='<box size="0.6 0.1 0.1"/>', *edits, encoding="utf-8"):
        text = URDF.format(shape=shape)
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "toy/urdf/toy.urdf").write_bytes(text.encode(encoding))
        return tmp_path / "toy/urdf/toy.urdf"

    return write


def extent(robot):
    (hull,) = robot.parts[0].hulls
    return np.array([hull.min(axis=0), hull.max(axis=0)])


BAR_AT = pytest.approx(np.array([[0, -0.05, -0.05], [0.6, 0.05, 0.05]]), abs=1e-5)


@pytest.mark.slow
def test_joints_of_each_kind(written):
    robot = arm(str(written()), 0.1)
    assert robot.joints == ("a", "b") and robot.input_high.tolist() == [2, 1]
    assert (robot.state_low.tolist(), robot.state_high.tolist()) == ([-np.inf, -1], [np.inf, 2])
    finger = [0, 0.7 + 0.4 * np.cos(1), -0.4 * np.sin(1)]
    assert robot.body.centres_at([np.pi / 2, 1])[-1] == pytest.approx(finger, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("bar.stl", "package://toy/meshes/bar.stl"),
        ("bar.STL", "../meshes/bar.STL"),
        ("bar.obj", "package://old_name/meshes/bar.obj"),
        ("bar.dae", "$(find toy)/meshes/bar.dae"),
        ("a bar.ply", "file://{}/toy/meshes/a%20bar.ply"),
    ],
)
def test_meshes_by_any_usual_name_and_scale(written, tmp_path, file, name):
    BAR.copy().apply_scale(1000).export(tmp_path / "toy/meshes" / file)
    path = written(f'<mesh filename="{name.format(tmp_path)}" scale="0.001 -0.001 0.001"/>')
    assert extent(arm(path, 0.1)) == BAR_AT


def test_a_dae_in_millimetres_in_a_package_on_ross_path(written, tmp_path, monkeypatch):
    text = BAR.copy().apply_scale(1000).export(file_type="dae").decode()
    (tmp_path / "far/parts").mkdir(parents=True)
    (tmp_path / "far/parts/bar.dae").write_text(
        text.replace("<up_axis>", '<unit name="mm" meter="0.001"/><up_axis>')
    )
    path = written('<mesh filename="package://parts/bar.dae"/>')
    with pytest.raises(
        ValueError, match=r"package://parts/bar\.dae was not found.*ROS_PACKAGE_PATH"
    ):
        arm(path, 0.1)
    monkeypatch.setenv("ROS_PACKAGE_PATH", str(tmp_path / "far"))
    assert extent(arm(path, 0.1)) == BAR_AT


@pytest.mark.parametrize("name", ["bad.stl", "bad.dae", "bad.obj", "bad.step", "half.stl"])
def test_a_mesh_that_cannot_be_read_is_named(written, tmp_path, name):
    content = BAR.export(file_type="stl")[:300] if name == "half.stl" else b"version 1\n"
    (tmp_path / "toy/meshes" / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        arm(written(f'<mesh filename="../meshes/{name}"/>'), 0.1)


def test_another_packages_mesh_is_not_taken_for_one_of_the_same_name(written, tmp_path):
    BAR.export(tmp_path / "toy/meshes/bar.stl")
    other = '<sphere radius="0.03"/>', '<mesh filename="package://gripper/meshes/bar.stl"/>'
    with pytest.raises(ValueError, match=r"gripper/meshes/bar\.stl was not found"):
        arm(written('<mesh filename="package://toy/meshes/bar.stl"/>', other), 0.1)


def test_a_flat_mesh_is_covered(written, tmp_path):
    (tmp_path / "toy/meshes/flat.obj").write_text("v -.3 0 0\nv .3 0 0\nv 0 .1 0\nf 1 2 3\n")
    robot = arm(written('<mesh filename="../meshes/flat.obj"/>'), 0.1)
    assert extent(robot) == pytest.approx(np.array([[0, 0, 0], [0.6, 0.1, 0]]), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(written, encoding):
    assert (
        extent(arm(written('<box size="0.6 0.1 0.1"/>', ("\n", "\r\n"), encoding=encoding), 0.1))
        == BAR_AT
    )


def test_an_srdf_beside_it_excludes_pairs(written):
    path = written()
    assert len(arm(path, 0.1).body.within.pairs.least) == 1
    pairs = "".join(f'<disable_collisions link1="{one}" link2="upper"/>' for one in ("finger", "x"))
    path.with_suffix(".srdf").write_text(f"<robot>{pairs}</robot>")
    assert len(arm(path, 0.1).body.within.pairs.least) == 0
    path.with_suffix(".srdf").write_text("<robot>")
    with pytest.raises(ValueError, match=r"toy\.srdf cannot be read"):
        arm(path, 0.1)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (('"continuous"', '"floating"'), "'a' makes a floating base"),
        (
            ('<child link="finger"/>', '<child link="lower"/>'),
            "'b' and 'c' both hold the link 'lower'",
        ),
        (
            ("<transmission", '<xacro:macro xmlns:xacro="http://ros.org/xacro"/><transmission'),
            "xacro FILE",
        ),
        (("</robot>", ""), "no element found"),
        (("robot", "sdf"), "starts with <sdf>"),
        (('<sphere radius="0.03"/>', '<cone radius="0.03"/>'), "'finger'"),
        (('<sphere radius="0.03"/>', ""), "'finger'"),
        (('velocity="2"', 'velocity="${fast}"'), "fast"),
        (('mimic joint="b"', 'mimic joint="z"'), "z"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(written, edit, message):
    with pytest.raises(ValueError, match=rf"toy\.urdf: .*{message}"):
        arm(written('<box size="0.6 0.1 0.1"/>', edit), 0.1)


@pytest.mark.parametrize(
    ("model", "message"), [("gone.urdf", "no such file"), ("<robot/>", "path of"), (3, "path of")]
)
def test_a_model_that_is_no_file_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        arm(model, 0.1)
