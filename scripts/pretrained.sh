#!/usr/bin/env bash
# --preset pretrained on Split CIFAR-100, and the published models on the same network.
source "$(dirname "$0")/common.sh"

cell=(--dataset seq-cifar100 --preset pretrained --seed 0 --savecheck never)
few=(--validation 4 --train_per_class 30 --n_tasks 1)
# These runs record lda, simplecil and ranpac from the same features.
published=(--model frozen_lda --all_classifiers 1)
sweep "${cell[@]}" "${few[@]}"
sweep "${cell[@]}" "${few[@]}" "${published[@]}"
sweep "${cell[@]}"
sweep "${cell[@]}" "${published[@]}"
report
