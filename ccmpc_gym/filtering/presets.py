"""The filter's named settings."""

from ccmpc_gym.planning.settings import Settings

PRESETS = {
    "robust": Settings(
        confidence=0.99,
        inflation=1.88,
        input_fraction=0.6,
        keep_bounds=True,
        bounds_margin=0.02,
        use_plan=True,
    ),
    "paper": Settings(),
    "deterministic": Settings(use_noise=False),
    "distance": Settings(gamma=1.0),
    "one-step": Settings(horizon=1),
}
