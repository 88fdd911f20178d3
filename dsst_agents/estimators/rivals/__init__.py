"""The estimators that the paper compares itself with. They use only `dsst_agents.plugin`."""

RIVALS = {
    "mitra-sundaram": "dsst_agents.estimators.rivals.mitra_sundaram:MitraSundaram",
    "median": "dsst_agents.estimators.rivals.median:Median",
    "saturated": "dsst_agents.estimators.rivals.saturated:Saturated",
}
