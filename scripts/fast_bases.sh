#!/usr/bin/env bash
# The paper's claim under --preset fast, at five tasks: the four bases, their twins, and DER++'s control.
source "$(dirname "$0")/common.sh"

cell=("${FAST[@]}" "${SMALL[@]}" --classifier linear)
sweep "${cell[@]}" --model {er,er_ace,derpp,xder_rpc}{,_dualhsic}
sweep "${cell[@]}" -- --model derpp_dualhsic "${NO_HSIC[@]}"
report
