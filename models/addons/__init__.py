"""One file an add-on, with its settings. The file name is a value of `--addons`."""
