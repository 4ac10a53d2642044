"""One file a benchmark. The file name is the value of `--dataset`."""
