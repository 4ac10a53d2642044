"""DualHSIC in a rehearsal loop of your own, on a torchvision ResNet and a ViT. The images here are noise."""

import torch
from torch.nn import functional as F
from torchvision.models import VisionTransformer, resnet18

from dualhsic import DualHSICLoss, LayerTap


def train(net: torch.nn.Module, layers: list[str], feature_dim: int) -> None:
    tap = LayerTap(net, layers)  # the last layer named is the one to align
    dual = DualHSICLoss(feature_dim)
    optimizer = torch.optim.SGD([*net.parameters(), *dual.parameters()], lr=0.03)

    for _ in range(2):
        images, labels = torch.randn(8, 3, 32, 32), torch.randint(5, 10, (8,))
        old_images, old_labels = torch.randn(8, 3, 32, 32), torch.randint(0, 5, (8,))

        logits, features = tap(images)
        old_logits, old_features = tap(old_images)
        loss = F.cross_entropy(logits, labels) + F.cross_entropy(old_logits, old_labels)
        hsic_terms = dual(old_features, old_images, old_labels, features)

        optimizer.zero_grad()
        (loss + hsic_terms).backward()
        optimizer.step()
        print(f"{type(net).__name__}: loss {loss.item():.3f}, HSIC terms {hsic_terms.item():.3f}")


train(resnet18(num_classes=10), ["relu", "layer1", "layer2", "layer3", "layer4", "avgpool"], 512)

vit = VisionTransformer(32, 8, num_layers=2, num_heads=2, hidden_dim=64, mlp_dim=128, num_classes=10)
train(vit, ["encoder.layers.encoder_layer_0", "encoder.layers.encoder_layer_1", "encoder"], 64)
