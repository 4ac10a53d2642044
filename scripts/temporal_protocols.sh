#!/usr/bin/env bash
# What the gain of temporal_hsic depends on: the optimiser, or the base method.
source "$(dirname "$0")/common.sh"

pair=("${FAST[@]}" "${SMALL[@]}" --addons none temporal_hsic --temporal_weight 2)
plain_sgd=(--lr 0.1 --optim_mom 0 --optim_nesterov 0 --optim_wd 0 --lr_scheduler none --first_task_factor 1
    --label_smoothing 0)

# From masked ER to ER-ACE, one change at a time.
sweep "${pair[@]}" "${MASKED_ER[@]}" -- --replay_ce_weight 0.1 1
sweep "${pair[@]}" "${MASKED_ER[@]}" -- --replay_ce_weight 1 --buffer_policy reservoir --replay_from_task 2
sweep "${pair[@]}" --model er_ace
# The two ends again, with plain SGD.
sweep "${pair[@]}" "${MASKED_ER[@]}" -- "${plain_sgd[@]}"
sweep "${pair[@]}" --model er_ace -- "${plain_sgd[@]}"
report
