"""Settings: their declarations, defaults and checks. Nothing here imports torch."""
