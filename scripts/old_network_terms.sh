#!/usr/bin/env bash
# temporal_hsic, kd and bfp at the best weights of term_weights.sh, on the test set with fresh seeds.
source "$(dirname "$0")/common.sh"

sweep "${FAST[@]}" "${SMALL[@]}" "${MASKED_ER[@]}" --seed 0 1 2 3 4 --addons none temporal_hsic kd bfp \
    --temporal_weight 2 --kd_weight 10 --bfp_weight 3
# One pair at the preset's own width and epochs.
sweep "${FAST[@]}" "${HALF[@]}" "${MASKED_ER[@]}" --seed 0 -- --addons none temporal_hsic --temporal_weight 2
report
