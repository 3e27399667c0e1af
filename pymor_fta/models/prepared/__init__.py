"""A model at one parameter, prepared for many solves from other states and in other windows of time."""
