"""The losses, the buffer, metrics and other leaves. Nothing here imports another folder of the project."""
