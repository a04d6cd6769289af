"""The Gymnasium wrappers that put the filter between a policy and an environment.

`SafetyFilter` and `VectorSafetyFilter` hand each step to an `ActionFilter`. That reads the robots
through `Sensors`, converts their actions to inputs with an `ActionMap`, and steps the filter's
core. A `Reporter` then turns the core's decision into actions and entries for `info`.
"""
