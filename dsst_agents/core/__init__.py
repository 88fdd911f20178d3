"""What every layer may use: arrays, tolerances, modes, node sets, packing and plug-in loading."""
