"""The rivals, at the import paths that earlier releases gave them."""

import sys
from importlib import import_module

for _name in ("gains", "median", "mitra_sundaram", "modal", "saturated"):
    _module = import_module(f"dsst_agents.estimators.rivals.{_name}")
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
