"""Which of the neighbours' messages a rival uses. A captured node may send any array."""

from collections.abc import Mapping

from dsst_agents.plugin import Message, Model

# Ticks. No link delays a message for more than 1,000, and its sender is given up 100 later.
# Predicting from an older one would only take ever longer.
_OLDEST = 1100


def needs_two_way_links(name: str) -> list[str]:
    """Return the problem of a rival that averages over the Laplacian, on a directed graph."""
    return [
        f"The tracker {name} needs links that work both ways, since its gains and its proof rest "
        "on a symmetric Laplacian. Use kalman or mitra-sundaram, or add the reverse links."
    ]


def states_among(heard: Mapping[int, Message], model: Model, tick: int) -> dict[int, Message]:
    """Return the messages that have the shape of a state, and are recent enough to be honest."""
    shape = model.A.shape[:1]
    return {
        sender: each
        for sender, each in heard.items()
        if each.value.shape == shape and tick - each.tick <= _OLDEST
    }
