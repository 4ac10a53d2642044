#!/usr/bin/env bash
# A plugin, three methods and their DualHSIC twins on Split MNIST, each tuned and then tested.
source "$(dirname "$0")/common.sh"

tune --model er er_dualhsic er_ace er_ace_dualhsic derpp derpp_dualhsic derpp_shrink \
    --plugin "$ROOT/examples/own_addon.py" --dataset seq-mnist --buffer_size 200 \
    --trials 20 --seed 1 2 3 4 5
