#!/usr/bin/env bash
# Set up .venv on first use, then run main.py with the arguments given, or the quick tests with "test".
set -euo pipefail
root=$(cd "$(dirname "$0")" && pwd)
venv=${DUALHSIC_VENV:-$root/.venv}
read -r target_version <"$root/.python-version"

fail() {
    echo "error: $*" >&2
    exit 2
}

get_version() {
    "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null
}

# The path of an interpreter, outside any venv.
resolve_python() {
    "$1" -c 'import sys; print(sys._base_executable)' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        resolve_python "$PYTHON" || fail "PYTHON is $PYTHON, which does not start."
        return
    fi
    # Inside the checkout, pyenv's python3 fails if the version in .python-version is not installed.
    (cd "$root" && resolve_python "python$target_version") || (cd / && resolve_python python3) ||
        fail "found neither python$target_version nor python3. Set PYTHON to an interpreter."
}

# PyPI's torch is built for CUDA 13, which needs driver 580 and has no kernels below compute capability 7.5.
needs_cuda_12() {
    local driver capability
    [ -z "${DUALHSIC_CUDA:-}" ] || { [ "$DUALHSIC_CUDA" = 12 ]; return; }
    driver=$(nvidia-smi --query-gpu=driver_version --format=csv,noheader 2>/dev/null | grep -Eo '^[0-9]+' | head -n 1) || return 1
    capability=$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null | tr -d '. ' | grep -Ex '[0-9]+' | sort -n | head -n 1) || true
    [ "${capability:-0}" -lt 100 ] && { [ "$driver" -lt 580 ] || [ "${capability:-0}" -lt 75 ]; }
}

install_requirements() {
    echo "Installing the requirements into $venv. This takes some minutes." >&2
    "$venv/bin/python" -m pip install -r "$root/requirements.txt" --editable "$root" >&2
    cp "$root/requirements.txt" "$venv/requirements.txt" # its presence marks the venv as complete
}

set_up_venv() {
    local venv_version python version use_cuda_12=false reason=
    venv_version=$(get_version "$venv/bin/python") || true
    if [ -z "${PYTHON:-}" ] && [ "$venv_version" = "$target_version" ]; then
        python=$(resolve_python "$venv/bin/python") # a compute node may not have it on its PATH
    else
        python=$(find_python)
    fi
    version=$(get_version "$python")
    [ "${version#3.}" -ge 12 ] || fail "$python is Python $version, and the requirements need 3.12 or later. Install Python $target_version."

    # At every start, since the venv may come from a login node without a GPU.
    if needs_cuda_12; then
        if [ "${version#3.}" -lt 15 ]; then
            use_cuda_12=true
        else
            echo "warning: this GPU needs torch 2.14 for CUDA 12.6, which has no build for Python $version. Install Python $target_version, or pass --device cpu." >&2
        fi
    fi

    if [ ! -f "$venv/requirements.txt" ] || [ -z "$venv_version" ]; then
        reason="it is incomplete"
    elif [ "$venv_version" != "$version" ]; then
        reason="it has Python $venv_version"
    elif $use_cuda_12 && ! compgen -G "$venv/lib/python*/site-packages/torch-*+cu126.dist-info" >/dev/null; then
        reason="its torch is not built for CUDA 12.6"
    fi
    if [ -n "$reason" ]; then
        if [ -n "$(ls -A "$venv" 2>/dev/null)" ]; then
            [ -f "$venv/pyvenv.cfg" ] || fail "$venv is not empty and is not a venv. Move it, or set DUALHSIC_VENV to another path."
            echo "Rebuilding $venv with Python $version, because $reason." >&2
        fi
        "$python" -m venv --clear "$venv"
        if $use_cuda_12; then
            echo "Installing torch's CUDA 12.6 build, for an older GPU or driver. DUALHSIC_CUDA=keep skips this." >&2
            # First, so that the requirements then replace that index's older copies of torch's dependencies.
            "$venv/bin/python" -m pip install "torch==2.14.*" torchvision --index-url https://download.pytorch.org/whl/cu126 >&2
        fi
    fi
    cmp -s "$root/requirements.txt" "$venv/requirements.txt" || install_requirements
}

# The lock keeps one run of a shell sweep from rebuilding the venv that another is still installing.
{
    flock 9 2>/dev/null || true
    set_up_venv
} 9<"$root/run.sh"

if [ "${1:-}" = test ]; then
    cd "$root"
    exec "$venv/bin/pytest" --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow" "${@:2}"
fi
exec "$venv/bin/python" "$root/main.py" "$@"
