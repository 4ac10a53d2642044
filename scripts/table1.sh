#!/usr/bin/env bash
# Table 1: four methods with and without DualHSIC, the DER++ control, Sequential and Upper bound.
# The pre-trained column reads Tiny ImageNet from $TINY_IMAGENET, or from --data_path, or downloads it.
source "$(dirname "$0")/common.sh"
share_runs

column() {
    sweep "$@" --model er er_dualhsic er_ace er_ace_dualhsic derpp derpp_dualhsic xder_rpc xder_rpc_dualhsic sgd joint
    sweep "$@" -- --model derpp_dualhsic "${NO_HSIC[@]}"
}
column --dataset seq-cifar10 --buffer_size 100 200 500
column --dataset seq-cifar100 --buffer_size 200 500 2000
column --dataset seq-miniimagenet --buffer_size 1000 2000 5000

weights=${OUT%/}-pretraining
if ! passed --dry_run; then
    pick --dataset
    case " ${PICKED[*]-} " in *" seq-digits "*) source=(--dataset seq-digits) ;; *) source=() ;; esac
    pick --preset --backbone --width --n_epochs --train_per_class --debug_mode --data_path --base_path --plugin
    said=$(dualhsic pretrain ${PICKED[@]+"${PICKED[@]}"} ${source[@]+"${source[@]}"} \
        ${TINY_IMAGENET:+--data_path "$TINY_IMAGENET"} --out "$weights")
    echo "$said"
    # After a trial with other settings, that is a numbered folder.
    weights=$(sed -n 's/^Saved in //p' <<<"$said")
fi
column --dataset seq-cifar100 --buffer_size 200 500 2000 --pretrained "$weights"
report
