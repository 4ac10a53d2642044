"""What a benchmark is: its tasks, its splits and its augmentation."""
