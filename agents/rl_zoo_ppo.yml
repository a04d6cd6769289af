# python -m rl_zoo3.train --algo ppo --env MovingObstacles-v0 --gym-packages ccmpc_gym \
#     --conf-file agents/rl_zoo_ppo.yml
MovingObstacles-v0:
  env_wrapper:
    - ccmpc_gym.SafetyFilter:
        solver: daqp
    - ccmpc_gym.InterventionPenalty:
        weight: 0.1
  callback:
    - ccmpc_gym.sb3.SafetyCallback
  policy: MlpPolicy
  n_envs: 8
  n_timesteps: 500000
  n_steps: 256
  batch_size: 256
  gamma: 0.97
  learning_rate: lin_0.001
  policy_kwargs: dict(log_std_init=-1)
