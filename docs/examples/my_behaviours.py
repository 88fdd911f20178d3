"""Behaviours of captured nodes. docs/captures.md describes them."""

import numpy as np


def frame_one(message, view):
    """Make one honest sensor look spoofed, and pass on all else unchanged."""
    victim = message.nodes == message.options["victim"]
    return np.where(victim, view.noiseless[message.rows] + message.size, message.values)
