#!/usr/bin/env bash
# The t-SNE figure: DER++, the control and DualHSIC after each task.
source "$(dirname "$0")/common.sh"

cell=(--dataset seq-cifar10 --buffer_size 200 --seed 0 --savecheck task)
sweep "${cell[@]}" --model derpp derpp_dualhsic
sweep "${cell[@]}" -- --model derpp_dualhsic "${NO_HSIC[@]}"
if ! passed --dry_run --detach; then
    pick --plugin
    dualhsic tsne "$OUT" --out "$OUT/tsne" ${PICKED[@]+"${PICKED[@]}"}
fi
exit $FAILED
