"""The networks of other libraries, as `--backbone torchvision:NAME` and `timm:NAME`."""
