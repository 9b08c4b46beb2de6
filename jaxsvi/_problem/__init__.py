"""The problem, its points and solutions, and the stopping test."""
