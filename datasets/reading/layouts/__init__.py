"""The ways in which datasets lie on disk. Each module recognises some from their file names."""
