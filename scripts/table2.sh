#!/usr/bin/env bash
# Table 2: DualHSIC and its rivals, on ER-ACE and DER++.
source "$(dirname "$0")/common.sh"
share_runs

column() {
    sweep "$@" --model {er_ace,derpp}{,_ssgd,_oewc,_olap,_ocm,_lider,_dualhsic}
    sweep "$@" -- --model derpp_dualhsic "${NO_HSIC[@]}"
}
column --dataset seq-cifar10 --buffer_size 100 200 500
column --dataset seq-cifar100 --buffer_size 200 500 2000
column --dataset seq-miniimagenet --buffer_size 1000 2000 5000
report
