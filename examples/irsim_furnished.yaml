# A robot with a lidar and limited acceleration crosses a room with furniture and two wanderers.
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
  acce: [2.0, 4.0]
  sensors:
    - { name: lidar2d, range_max: 6, angle_range: 4.712, number: 271, noise: true, std: 0.01 }

obstacle:
  - number: 12
    distribution: { name: random, range_low: [2, 2, -3.14], range_high: [10, 10, 3.14] }
    shape: { name: rectangle, length: 0.8, width: 0.3 }
  - number: 2
    distribution: { name: random, range_low: [2, 2, -3.14], range_high: [10, 10, 3.14] }
    kinematics: { name: diff }
    shape: { name: circle, radius: 0.35 }
    vel_min: [-0.6, -1.5]
    vel_max: [0.6, 1.5]
    goal_threshold: 0.5
    behavior: { name: dash, wander: true, range_low: [2, 2, -3.14], range_high: [10, 10, 3.14] }
