#!/usr/bin/env bash
# The paper's DER++ cell on CIFAR-100, for a GPU: derpp_dualhsic, its control and derpp share the card.
# Repeat the command to resume it.
source "$(dirname "$0")/common.sh"

for seed in "${SEEDS[@]}"; do
    sweep --dataset seq-cifar100 --buffer_size 500 --amp auto --model derpp_dualhsic derpp --controls --jobs 3 \
        -- --seed "$seed"
done
report --all_gains
