"""The link models that have names. The scenario's reader and the dashboard both need them."""

from typing import Literal, cast, get_args

from dsst_agents.protocol.events import LinkSettings

LinkKey = Literal["latency", "jitter", "loss", "burst", "duplicate", "reorder", "bandwidth"]
LINK_KEYS: tuple[LinkKey, ...] = get_args(LinkKey)

# These figures are illustrative. They were not measured on any one network.
LINK_PRESETS: dict[str, LinkSettings] = {
    name: cast(LinkSettings, dict(zip(LINK_KEYS, figures, strict=True)))
    for name, figures in {
        "perfect": (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, None),
        "lan": (0.0005, 0.0002, 0.0, 1.0, 0.0, 0.0, 1e9),
        "wifi": (0.005, 0.004, 0.02, 2.0, 0.001, 0.001, 2e7),
        "cellular": (0.05, 0.025, 0.01, 3.0, 0.001, 0.01, 5e6),
        "low-power-radio": (0.02, 0.015, 0.1, 4.0, 0.01, 0.01, 2.5e5),
    }.items()
}


def preset_name(settings: LinkSettings) -> str | None:
    """Return the preset that has exactly these figures, if there is one. A cut does not count."""
    figures = {key: value for key, value in settings.items() if key in LINK_KEYS}
    return next((name for name, preset in LINK_PRESETS.items() if preset == figures), None)
