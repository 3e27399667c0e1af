"""The certificate of a reduced model as plain arrays, for all controls and states at one parameter."""
