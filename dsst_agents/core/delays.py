"""Warning of a delay so long that its number was probably meant as milliseconds."""

KEYS = ("latency", "jitter", "delay")  # the settings of links and of samples that are times
# At the usual 50 Hz, every whole number of seconds reaches this.
_UNLIKELY_TICKS = 50


def is_unlikely(seconds: float, dt: float) -> bool:
    """Tell whether to warn. A delay below a second is believed, however fast the plant is."""
    return seconds >= max(1.0, _UNLIKELY_TICKS * dt)


def describe_unlikely(key: str, seconds: float, dt: float) -> str:
    return (
        f"The {key} is {seconds:g} seconds, or {seconds / dt:,.0f} ticks. A bare number is in "
        f"seconds; for milliseconds, write {seconds:g}ms."
    )
