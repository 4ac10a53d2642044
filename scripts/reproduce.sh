#!/usr/bin/env bash
# Published tables at their full scale, with the published figure beside each of ours.
source "$(dirname "$0")/common.sh"

split=(--dataset seq-mnist --seed 0 1 2 3 4 5 6 7 8 9)
sweep "${split[@]}" --buffer_size 200 500 --model sgd joint er der derpp clser
sweep "${split[@]}" --buffer_size 500 --model er_dualhsic derpp_dualhsic
sweep "${split[@]}" --buffer_size 500 -- --model derpp_dualhsic "${NO_HSIC[@]}"
sweep --dataset perm-mnist rot-mnist --buffer_size 500 --model er der derpp
sweep --dataset seq-cifar10 --preset online --buffer_size 200 --model er_ace
online=(--dataset seq-cifar100 --preset online --n_tasks 20 --validation 10 --buffer_size 2000)
sweep "${online[@]}" --model er er_ace --replay_apart 1
sweep "${online[@]}" --model derpp --replay_together 1 --lr 0.01 --alpha 0.25 --beta 1 --augmentation standard
report
