"""Serves the chunks in a monitor's folder until it is ended, and prints where."""

import signal
import sys
from pathlib import Path

from dsst_agents.core.packing import unpack
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.monitor import Monitor
from launcher.web.server import serving

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    monitor = Monitor(load_role(folder))
    for chunk in unpack((folder / "chunks").read_bytes()):
        monitor.live.add(chunk)
    with serving(monitor):
        print(monitor.status()["web"], flush=True)
        signal.pause()
