<!-- A six-joint arm of about 1 m on a floor. All joints at zero, it points straight up. -->
<mujoco model="reacher">
  <compiler angle="radian"/>
  <default>
    <geom type="capsule"/>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="2 2 0.1"/>
    <body name="base">
      <geom type="cylinder" pos="0 0 0.1" size="0.08 0.1"/>
      <body name="turret" pos="0 0 0.3">
        <joint name="waist" axis="0 0 1" range="-3 3"/>
        <geom fromto="0 0 -0.06 0 0 0" size="0.065"/>
        <body name="upper arm">
          <joint name="shoulder" axis="0 1 0" range="-1.7 1.7"/>
          <geom fromto="0 0 0 0 0 0.4" size="0.055"/>
          <body name="elbow" pos="0 0 0.4">
            <joint name="elbow" axis="0 1 0" range="-2.7 2.7"/>
            <geom fromto="0 0 0 0 0 0.12" size="0.05"/>
            <body name="forearm" pos="0 0 0.18">
              <joint name="forearm roll" axis="0 0 1" range="-3 3"/>
              <geom fromto="0 0 0 0 0 0.17" size="0.042"/>
              <body name="wrist" pos="0 0 0.17">
                <joint name="wrist" axis="0 1 0" range="-2 2"/>
                <geom fromto="0 0 0 0 0 0.09" size="0.036"/>
                <body name="hand" pos="0 0 0.13">
                  <joint name="hand roll" axis="0 0 1" range="-3 3"/>
                  <geom type="box" size="0.025 0.06 0.018"/>
                  <geom type="box" pos="0 0.045 0.055" size="0.012 0.008 0.04"/>
                  <geom type="box" pos="0 -0.045 0.055" size="0.012 0.008 0.04"/>
                </body>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
</mujoco>
