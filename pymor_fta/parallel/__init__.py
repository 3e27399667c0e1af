"""Threads, helper processes and pools."""
