"""Keep the module paths that older pickles name importable."""

import importlib
import sys

_ROOMS = {
    "sample": ("clusters", "controls", "design"),
    "engine": ("gmm", "moments"),
}


def register_old_paths() -> None:
    for room, modules in _ROOMS.items():
        for name in modules:
            sys.modules[f"fsdml.{name}"] = importlib.import_module(f"fsdml.{room}.{name}")
