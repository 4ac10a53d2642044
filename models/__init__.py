"""One file a method. The file name is the value of `--model`."""
