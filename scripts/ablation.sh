#!/usr/bin/env bash
# The ablation table: the terms of DualHSIC added one by one, from DER++ and the control.
source "$(dirname "$0")/common.sh"
share_runs

cell=(--dataset seq-cifar100 --buffer_size 500 --model derpp_dualhsic)
sweep "${cell[@]}" --model derpp derpp_dualhsic
sweep "${cell[@]}" -- "${NO_HSIC[@]}"
sweep "${cell[@]}" -- --lambda_y 0 --lambda_ha 0
sweep "${cell[@]}" -- --lambda_ha 0
sweep "${cell[@]}" -- --projection_head 0
sweep "${cell[@]}" -- --symmetric_ha 0
report
