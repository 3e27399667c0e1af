"""All that proves. A certificate gives `Evidence` for a proposal, and the one gap turns that into `ErrorBounds`."""
