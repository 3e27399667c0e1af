"""Second-order systems in their energy form."""
