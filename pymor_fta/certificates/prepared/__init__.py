"""Evidence for any proposal of a reduced `Program`, from arrays that are prepared once."""
