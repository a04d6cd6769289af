import os
_V = dict(x.split("=") for x in os.environ.get("TUNE", "").split("+") if "=" in x)
_V = {k: eval(v) for k, v in _V.items()}
T = _V.get
