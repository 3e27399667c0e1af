"""The problem at one parameter: the sweeps, the cost and the optimisers. Nothing here knows a model."""
