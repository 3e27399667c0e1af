"""The energy of a system, and the constants of the bounds in it. They are verified, and never guessed."""
