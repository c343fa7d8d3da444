# Sourced by scripts/demo and scripts/test, after they set `root` to the checkout.
# PYTHON chooses the interpreter, and OTA_VENV the folder.
venv=${OTA_VENV:-$root/.venv}
case $venv in /*) ;; *) venv=$PWD/$venv ;; esac
# The install compiles no bytecode. Unless imports may keep theirs, every process takes seconds longer to start.
unset PYTHONDONTWRITEBYTECODE

find_python() {
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "ota needs Python 3.11 or later. Install it, or name it: PYTHON=/path/to/python $0" >&2
    return 1
}

# prepare_environment [EXTRAS]: install the checkout, unless this pyproject.toml is installed already.
prepare_environment() {
    stamp="$venv/ota-installed${1:+-$1}"
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    if ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
        python=$(find_python) || exit 1
        echo "Making a virtual environment in $venv" >&2
        "$python" -m venv "$venv" >&2 || exit 1
    fi
    echo "Installing ota and what it needs" >&2
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
        --editable ".${1:+[$1]}" >&2) || exit 1
    echo "$wanted" >"$stamp"
    echo "$wanted" >"$venv/ota-installed"
}
