"""What `dsst fit` prints."""

import shlex
from pathlib import Path

from rich.table import Table

from dsst_agents.core.text import number
from dsst_agents.fitting.figures import Figures
from launcher.terminal.printing import console, plain

_HEADS = "node", "spread", "missed by", "noise", "calibration", "smallest bias named"
_LEGEND = (
    "Spread is a sensor's standard deviation in the log. It is missed by that much, on the "
    "held-out ticks, when predicted from the other sensors alone."
)


def print_fit(figures: Figures, out: Path) -> None:
    order = str(figures["states"])
    if len(tried := figures["miss_by_order"]) > 1:
        order += "; typical miss by order: " + ", ".join(
            f"{n}: {number(miss)}" for n, miss in tried.items()
        )
    lines = {
        "ticks": "{ticks} of {dt:g} s; the last {held_out} held out".format_map(figures),
        "states": order,
        "eigenvalues": ", ".join(figures["eigenvalues"]),
        "prediction": f"the others explain {figures['explained']:.1%} of a sensor's variance",
        "on held-out ticks": f"tracking on {figures['tracking_share']:.1%}; an honest sensor "
        f"suspected on {figures['suspected_share']:.1%}",
        "attacked sensors s": f"{figures['max_attacked']} (largest possible: "
        f"{figures['max_attacked_possible']})",
    }
    summary = Table.grid(padding=(0, 2))
    for name, line in lines.items():
        summary.add_row(name, plain(line))
    sensors = Table(*_HEADS, box=None, pad_edge=False)
    for each in figures["sensors"]:
        sizes = each["spread"], each["miss"], each["noise"], each["calibration"]
        named = "none" if each["smallest_named"] is None else number(each["smallest_named"])
        sensors.add_row(plain(f"{each['node']} {each['label']}"), *map(number, sizes), named)
    shown = console()
    for part in (summary, "", sensors, ""):
        shown.print(part)
    for line in (_LEGEND, *(f"note: {note}" for note in figures["notes"])):
        shown.print(plain(line), soft_wrap=True)
    shown.print()
    shown.print(plain(f"Wrote {out}. Next: dsst simulate {shlex.quote(str(out))}"), soft_wrap=True)
