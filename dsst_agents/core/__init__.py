"""Small tools that every layer may use: arrays, tolerances, modes, node sets and plug-ins."""
