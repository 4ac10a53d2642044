# Sourced by the scripts. Their own flags come first, so the flags that you pass replace them.
# PYTHON names the interpreter. Runs go to --out (default: data/results/<script>).
set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
if [ -z "${PYTHON:-}" ]; then
    PYTHON=$(command -v python || command -v python3)
    if [ -z "${VIRTUAL_ENV:-}" ] && [ -x "$ROOT/.venv/bin/python" ]; then PYTHON=$ROOT/.venv/bin/python; fi
fi

ARGS=()
for word in "$@"; do
    case $word in
    --*=*) name=${word%%=*}; name=${name#--}; ARGS+=("--${name//-/_}" "${word#*=}") ;;
    --*) name=${word#--}; ARGS+=("--${name//-/_}") ;;
    *) ARGS+=("$word") ;;
    esac
done

# Sets PICKED to the named flags, with their values, as they were passed.
pick() {
    PICKED=()
    local word keep=
    for word in ${ARGS[@]+"${ARGS[@]}"}; do
        case $word in --*) case " $* " in *" $word "*) keep=1 ;; *) keep= ;; esac ;; esac
        if [ -n "$keep" ]; then PICKED+=("$word"); fi
    done
}
passed() { pick "$@"; [ ${#PICKED[@]} -gt 0 ]; }

OUT=data/results/$(basename "$0" .sh)
if passed --out; then OUT=${PICKED[${#PICKED[@]} - 1]}; fi
FAILED=0
# A dry run adds up the costs of all its sweeps. Scripts that share a TALLY also share their total.
MORE=()
if passed --dry_run; then
    if [ -z "${TALLY:-}" ]; then TALLY=$(mktemp); trap 'rm -f "$TALLY"' EXIT; fi
    MORE=(--tally "$TALLY")
fi
NO_HSIC=(--lambda_x 0 --lambda_y 0 --lambda_ha 0)
FAST=(--dataset seq-cifar100 --preset fast --buffer_size 500 --classifier lda --calibration 0)
HALF=(--stop_after 5 --buffer_size 250)
# With a narrower network and half the epochs, a run takes two to four minutes on one core.
SMALL=("${HALF[@]}" --width 32 --feature_width 384 --n_epochs 4)
MASKED_ER=(--model er --use_cl_mask 1 --replay_seen_only 1 --replay_ce_weight 0.1 --buffer_policy herding)

# In the background, because bash would not pass a signal on. After one, the script ends when the command has.
dualhsic() {
    local status=0 signalled=
    "$PYTHON" "$ROOT/main.py" "$@" &
    local command=$!
    trap 'signalled=143; kill -TERM $command 2>/dev/null || true' TERM USR1 USR2
    trap 'signalled=130; kill -TERM $command 2>/dev/null || true' INT
    wait $command || status=$?
    if [ -n "$signalled" ]; then
        while kill -0 $command 2>/dev/null; do wait $command || true; done
        exit $signalled
    fi
    trap - TERM USR1 USR2 INT
    return $status
}

# sweep DEFAULTS... [-- FIXED...]: your flags go between. Failed runs do not end the script.
sweep() {
    local defaults=() status=0
    while [ $# -gt 0 ] && [ "$1" != -- ]; do defaults+=("$1"); shift; done
    dualhsic sweep --seed 0 1 2 ${MORE[@]+"${MORE[@]}"} "${defaults[@]}" ${ARGS[@]+"${ARGS[@]}"} "${@:2}" --out "$OUT" || status=$?
    if [ $status -gt 1 ]; then exit $status; fi
    FAILED=$((FAILED | status))
}

# The paper's experiments have runs in common. Each copies those that another has finished beside it.
share_runs() {
    local directory existing=()
    for directory in "$(dirname "$OUT")"/{table1,table2,ablation,layer_count,hbr_target}; do
        if [ -d "$directory" ]; then existing+=("$directory"); fi
    done
    if [ ${#existing[@]} -gt 0 ]; then MORE+=(--reuse "${existing[@]}"); fi
}

# tune DEFAULTS...: your flags come after them.
tune() { dualhsic tune --seed 0 1 2 "$@" ${ARGS[@]+"${ARGS[@]}"} --out "$OUT"; }

# A study that runs one of these after another leaves whole pairs when it is stopped.
pick --seed
SEEDS=("${PICKED[@]:1}")
[ ${#SEEDS[@]} -gt 0 ] || SEEDS=(0 1 2)

report() {
    if ! passed --dry_run --detach; then dualhsic report "$OUT" --out "$OUT/report" "$@"; fi
    exit $FAILED
}
