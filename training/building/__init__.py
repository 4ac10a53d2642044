"""From flags to classes, values and a model."""
