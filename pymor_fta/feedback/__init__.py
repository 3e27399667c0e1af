"""The predictive controller, the observer and the closed loop."""
