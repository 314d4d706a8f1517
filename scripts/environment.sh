# Sourced by the other scripts. `ensure_venv [EXTRA]` makes .venv when it is missing or stale.
ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
VENV="$ROOT/.venv"

find_python() {
    local name
    for name in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "Error: dsfusion needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    return 2
}

ensure_venv() {
    local extra="${1:-}" wanted python
    # The path is part of the stamp because a virtual environment cannot be moved.
    wanted="$ROOT $(cat "$ROOT/pyproject.toml" "$ROOT/setup.py" "$ROOT/constraints.txt" | cksum)"
    if [ "$(cat "$VENV/stamp$extra" 2>/dev/null)" = "$wanted" ] && "$VENV/bin/python" -c '' 2>/dev/null; then
        return
    fi
    echo "Setting up $VENV. The first time takes a few minutes." >&2
    if ! "$VENV/bin/pip" --version >/dev/null 2>&1 || ! grep -qF "$VENV" "$VENV/bin/activate"; then
        python="$(find_python)" || exit 2
        "$python" -m venv --clear "$VENV"
    fi
    "$VENV/bin/python" -m pip install --quiet --constraint "$ROOT/constraints.txt" \
        --editable "$ROOT${extra:+[$extra]}" >&2
    echo "$wanted" | tee "$VENV/stamp$extra" >"$VENV/stamp"
}
