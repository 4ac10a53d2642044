#!/usr/bin/env bash
# The search for the three weights, on 20% of the training images. Only the winners meet the test set.
source "$(dirname "$0")/common.sh"

tune --dataset seq-cifar100 --buffer_size 500 --model derpp_dualhsic --validation 20 --trials 27 \
    --lr 0.03 --alpha 0.1 --beta 0.5
