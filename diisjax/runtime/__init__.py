"""Errors, staging, blocks, ranks, random numbers and progress. Nothing here knows statistics."""
