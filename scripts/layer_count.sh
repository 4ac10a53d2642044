#!/usr/bin/env bash
# The layer-count figure: HBR on ever more layers from the first, HA on ever more from the last.
source "$(dirname "$0")/common.sh"
share_runs

# ResNet-18 has six layers, the network of seq-digits four. N_LAYERS sets the count for other backbones.
pick --dataset --backbone
case " ${PICKED[*]-} " in *resnet18*) usual=6 ;; *seq-digits* | *smallcnn*) usual=4 ;; *) usual=6 ;; esac
from_first=(0,) from_last=(-1,)
for ((count = 2; count <= ${N_LAYERS:-$usual}; count++)); do
    from_first+=("0-$((count - 1))")
    from_last+=("-$count,${from_last[count - 2]}")
done

cell=(--dataset seq-cifar100 --buffer_size 500 --model derpp_dualhsic)
sweep "${cell[@]}" --hbr_layers "${from_first[@]}"
sweep "${cell[@]}" --ha_layers "${from_last[@]}"
sweep "${cell[@]}" -- "${NO_HSIC[@]}"
report --versus hbr_layers ha_layers
