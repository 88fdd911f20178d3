"""Why nodes could not explain the data. docs/diagnosis.md describes every key."""

from typing import Literal, TypedDict

Cause = Literal["model", "attack", "either"]
Remedy = Literal["noise", "quantisation", "offset", "gain", "dynamics"]


class Misfit(TypedDict):
    node: int  # from 1
    residual: float | None  # a root mean square, in the sensor's unit; None if not finite
    factor: float | None  # over what the declared noise allows; None if none is declared


class Diagnosis(TypedDict):
    cause: Cause
    since: int
    until: int  # the last tick at which a node could not explain the data
    misfits: list[Misfit]  # the worst first
    remedy: Remedy | None  # what would make the readings fit, if they are honest
    declare: dict[str, float | list[float]]  # that remedy, by the scenario's dotted keys
    text: str
