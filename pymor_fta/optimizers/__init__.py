"""Each makes a `Proposal`. Nothing here is trusted: the certificates judge it."""
