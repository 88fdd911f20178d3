"""The option `--speed`, which `run`, `compose` and `deploy` share."""

import math
from typing import TYPE_CHECKING

import click

from dsst_agents.errors import InputError

if TYPE_CHECKING:
    from dsst_agents.protocol.roles import Speed
    from dsst_agents.scenario import Scenario

# Speeds that show one tick a second, whether dt is a microsecond or a year.
SLOWEST, FASTEST = 1e-6, 1e9


def _parse(context: click.Context, option: click.Parameter, text: str) -> "Speed":
    if text.lower() == "auto":
        return "auto"
    try:
        factor = float(text)
    except ValueError:
        factor = math.nan
    if math.isnan(factor):
        raise click.BadParameter(f"{text!r} is not a number; give a factor such as 0.2, or auto")
    return float(click.FloatRange(SLOWEST, FASTEST).convert(factor, option, context))


speed_option = click.option(
    "--speed",
    callback=_parse,
    default="1",
    metavar="FACTOR|auto",
    help="The pace of real time: 0.2 is slow motion, and auto is the fastest, up to 1, that the "
    "machine keeps. Modelled delays stretch with it.",
)


def check_speed(speed: "Speed", scenario: "Scenario") -> None:
    if speed != 1 and scenario.live:
        raise InputError("the feed sets the pace of a live plant; leave out --speed")
    if speed == "auto" and scenario.sensor_source:
        raise InputError("nodes that read their own sensors keep to the clock; leave out --speed")
