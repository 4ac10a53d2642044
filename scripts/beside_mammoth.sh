#!/usr/bin/env bash
# The baselines that no published table has checked, on Split MNIST. Its page in results/ has Mammoth's runs too.
source "$(dirname "$0")/common.sh"

cell=(--dataset seq-mnist --batch_size 32)
replay=("${cell[@]}" --buffer_size 500 --minibatch_size 32)
sweep "${replay[@]}" --model xder xder_rpc --lr 0.03 --alpha 0.3 --beta 0.8 --constr_eta 0.1 --constr_margin 0.3 \
    --past_constraint 0 1
sweep "${replay[@]}" --model er_star --lr 0.03 --p_lam 0.01 --p_gamma 0.05
sweep "${replay[@]}" --model agem --lr 0.03
sweep "${cell[@]}" --buffer_size 500 --model bic --lr 0.03 --bic_weights mammoth paper
sweep "${cell[@]}" --buffer_size 500 --model gdumb --maxlr 0.05 --fitting_epochs 256
sweep "${cell[@]}" --buffer_size 500 --model icarl --lr 0.1 --optim_wd 2e-5
sweep "${cell[@]}" --model lwf --lr 0.03 --alpha 0.5
sweep "${cell[@]}" --model ewc_on --lr 0.03 --ewc_lambda 90
report
