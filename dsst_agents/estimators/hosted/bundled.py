"""The import path of each bundled estimator that is written as a plug-in."""

RIVALS = {
    "mitra-sundaram": "dsst_agents.rivals.mitra_sundaram:MitraSundaram",
    "median": "dsst_agents.rivals.median:Median",
    "saturated": "dsst_agents.rivals.saturated:Saturated",
}
