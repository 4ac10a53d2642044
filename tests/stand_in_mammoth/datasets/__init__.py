import sys

import torch
from torch import nn
from torch.utils.data import DataLoader


class ResNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4)
        self.layer1 = nn.Sequential(nn.Conv2d(4, 8, 3), nn.Dropout(0.1), nn.ReLU())
        self.classifier = nn.Linear(8, 6)

    def forward(self, images):
        return self.classifier(self.layer1(self.bn1(self.conv1(images)).relu()).mean((2, 3)))


class Dataset:
    N_TASKS, N_CLASSES_PER_TASK = 3, 2

    def __init__(self, setting):
        self.SETTING = setting

    def get_data_loaders(self):
        return None, None

    def batches(self, task):
        # As in Mammoth, the worker process works only if it is forked: a lambda cannot be pickled.
        label_batches = DataLoader(
            range(24),
            batch_size=8,
            num_workers=int(sys.platform == "linux"),
            collate_fn=lambda indices: [2 * task + index % 2 for index in indices],
            generator=torch.Generator(),
        )
        for labels in label_batches:
            yield torch.randn(8, 1, 6, 6), torch.tensor(labels)

    def transform(self, images):
        return images + 0.1 * torch.randn_like(images)
