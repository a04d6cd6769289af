"""The filter's named settings."""

from dataclasses import replace

from ccmpc_gym.planning.settings import Settings

_ROBUST = Settings(
    confidence=0.99,
    inflation=1.88,
    input_fraction=0.6,
    keep_bounds=True,
    bounds_margin=0.02,
    use_plan=True,
    look_ahead=1.5,
    guess_plan="correcting",
    other_sides=True,
    give_way=True,
    scale_inputs=True,
    watch_model=True,
    shortcuts=True,
)

PRESETS = {
    "robust": _ROBUST,
    "smooth": replace(_ROBUST, guess_plan="always"),
    "paper": Settings(),
    "deterministic": Settings(use_noise=False),
    "distance": Settings(gamma=1.0),
    "one-step": Settings(horizon=1),
}
