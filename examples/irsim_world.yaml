# A differential-drive robot crosses a room in which ten obstacles wander, blind to it.
world:
  height: 12
  width: 12
  step_time: 0.1
  collision_mode: unobstructed_obstacles # obstacles pass through each other, not the robot

robot:
  kinematics: { name: diff }
  shape: { name: circle, radius: 0.2 }
  state: [0.5, 0.5, 0.785]
  goal: [11.5, 11.5, 0]
  goal_threshold: 0.3
  vel_min: [-1.0, -2.0]
  vel_max: [1.0, 2.0]

obstacle:
  - number: 10
    distribution: { name: random, range_low: [2, 2, -3.14], range_high: [10, 10, 3.14] }
    kinematics: { name: diff }
    shape: { name: circle, radius: 0.35 }
    vel_min: [-0.6, -1.5]
    vel_max: [0.6, 1.5]
    goal_threshold: 0.5
    behavior: { name: dash, wander: true, range_low: [2, 2, -3.14], range_high: [10, 10, 3.14] }
