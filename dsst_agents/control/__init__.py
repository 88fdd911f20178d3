"""Finding a live run, on this machine or in containers, and acting on it."""
