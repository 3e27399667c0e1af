"""What the reduction adds to the swept evidence: residual norms, and their gains."""
