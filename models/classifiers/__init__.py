"""One file a classifier. The file name is the value of `--classifier`."""
