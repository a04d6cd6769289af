# python -m rl_zoo3.train --algo sac --env MovingObstacles-v0 --gym-packages ccmpc_gym \
#     --conf-file agents/rl_zoo_sac.yml
MovingObstacles-v0:
  env_wrapper:
    - ccmpc_gym.SafetyFilter:
        solver: daqp
    - ccmpc_gym.InterventionPenalty:
        weight: 0.1
  callback:
    - ccmpc_gym.sb3.SafetyCallback
  policy: MlpPolicy
  n_envs: 4
  n_timesteps: 60000
  gamma: 0.97
  learning_rate: 0.001
  buffer_size: 300000
  learning_starts: 1000
  gradient_steps: 2
  policy_kwargs: dict(net_arch=[64, 64])
