"""Models that users write themselves, and one that shows how."""
