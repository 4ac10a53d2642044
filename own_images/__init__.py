"""Learning a user's own images: guessing layouts, knowing each image, refitting and extending.

The core works without this folder. entry_points.json lists all that the folder adds to it.
"""
