#!/usr/bin/env bash
# HBR on the buffer, on the stream, on both or on neither (the paper's Table 5).
source "$(dirname "$0")/common.sh"
share_runs

cell=(--dataset seq-cifar100 --buffer_size 500 --model derpp_dualhsic)
sweep "${cell[@]}" --model derpp derpp_dualhsic --hbr_replay 0 1 --hbr_stream 0 1
sweep "${cell[@]}" -- "${NO_HSIC[@]}"
report
