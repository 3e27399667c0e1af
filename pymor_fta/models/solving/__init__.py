"""From a question to a model, through an optimiser and a certificate, to its solution."""
