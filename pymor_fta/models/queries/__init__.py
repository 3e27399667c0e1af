"""What a control model answers beyond one optimal control: its outputs, many parameters, and gradients."""
