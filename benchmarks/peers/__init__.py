"""The samplers that diisjax is timed against."""
