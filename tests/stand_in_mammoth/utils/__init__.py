"""A stand-in for Mammoth, written from its contract. tests/test_twin_generations.py sets the generation."""

YEAR = 2025
