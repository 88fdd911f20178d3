"""The estimators that the paper compares itself with. They use only `dsst_agents.plugin`."""
