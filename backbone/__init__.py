"""Networks that return logits and per-layer features."""
