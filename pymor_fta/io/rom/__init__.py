"""Stored reduced models."""
