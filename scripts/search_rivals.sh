#!/usr/bin/env bash
# A search for the rivals' unpublished settings, on validation data. Pass your own --dataset to do it there.
source "$(dirname "$0")/common.sh"

tune --dataset seq-digits --buffer_size 50 --validation 20 --model {er_ace,derpp}{,_oewc,_olap,_ssgd}
