"""Oracles, generators and back ends that the tests share."""
