"""One file a buffer policy. The file name is the value of `--buffer_policy`."""
