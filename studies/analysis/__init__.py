"""Looking inside trained runs: the commands `analyse` and `tsne`."""
