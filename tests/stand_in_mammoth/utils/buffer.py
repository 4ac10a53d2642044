import numpy as np
import torch


class Buffer:
    def __init__(self, size):
        self.size, self.num_seen_examples = size, 0

    def is_empty(self):
        return not self.num_seen_examples

    def add_data(self, examples, labels):
        self.num_seen_examples += len(labels)
        if hasattr(self, "labels"):
            examples, labels = torch.cat([self.examples, examples]), torch.cat([self.labels, labels])
        kept = np.random.permutation(len(labels))[: self.size]
        self.examples, self.labels = examples[kept], labels[kept]

    def get_data(self, size, transform=None):
        slots = np.random.permutation(len(self.labels))[:size]
        images = self.examples[slots]
        return transform(images) if transform else images, self.labels[slots]
