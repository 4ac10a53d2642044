"""DualHSIC inside other frameworks."""
