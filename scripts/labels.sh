#!/usr/bin/env bash
# What the HSIC terms see with replay batches of 64, after the second task and after the last.
source "$(dirname "$0")/common.sh"

cell=(--model er_dualhsic --dataset seq-cifar100 --buffer_size 500 --preset fast --minibatch_size 64 --seed 0
    --savecheck task)
sweep "${cell[@]}" --stop_after 2 none
if ! passed --dry_run --detach; then
    pick --plugin
    dualhsic analyse "$OUT" --out "$OUT/analysis" ${PICKED[@]+"${PICKED[@]}"}
fi
exit $FAILED
