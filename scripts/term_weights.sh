#!/usr/bin/env bash
# The search for the weights of temporal_hsic, kd and bfp: four each, on validation data.
source "$(dirname "$0")/common.sh"

sweep "${FAST[@]}" "${SMALL[@]}" "${MASKED_ER[@]}" --validation 10 --seed 100 --addons none temporal_hsic kd bfp \
    --temporal_weight 0.8 2 5 12 --kd_weight 2 4 10 25 --bfp_weight 1.2 3 8 20
report --versus temporal_weight kd_weight bfp_weight
