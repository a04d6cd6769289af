"""Run an MPC through the safety filter, in a policy's place. Copy this file as a template.

    python agents/nominal_mpc.py

The MPC follows the reference and ignores the obstacles. This steps through one episode, and then
measures a collision rate with `evaluate`.
"""

import gymnasium as gym

from ccmpc_gym import NominalMPC, SafetyFilter, evaluate


def make_env() -> gym.Env:
    """Return the orbits behind the default filter."""
    return SafetyFilter(gym.make("ccmpc_gym:MovingObstacles-v0", noise_var=0.1), solver="daqp")


def main() -> None:
    env = make_env()
    policy = NominalMPC(env)

    observation, info = env.reset(seed=0)
    done = False
    while not done:
        action, _ = policy.predict(observation)  # the action carries the MPC's whole plan
        observation, _reward, terminated, truncated, info = env.step(action)
        done = terminated or truncated
    print(f"collision: {info['collision']}, interventions: {info['episode_interventions']}")

    report = evaluate(policy, make_env, episodes=20, seed=0)
    print(report, f"tracking RMS {report.tracking_rms:.2f} m")


if __name__ == "__main__":
    main()
