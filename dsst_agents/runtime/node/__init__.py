"""The node process: a station between its neighbours' sockets, the plant and the monitor."""
