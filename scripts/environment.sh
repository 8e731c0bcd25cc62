# Sourced by the other scripts. `prepare FOLDER REQUIREMENT` makes a virtual environment in the
# checkout, installs into it when pyproject.toml has changed, and puts it first on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

prepare() {
    local folder="$root/$1" wanted="$2" python="${PYTHON:-python3}" stamp
    shift 2
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "streamosel needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 2
    fi
    stamp="$root $("$python" -V) $(cksum <"$root/pyproject.toml")"
    if ! grep -qxF "$wanted $stamp" "$folder/installed" 2>/dev/null; then
        echo "Installing into $folder ..." >&2
        grep -qF "$stamp" "$folder/installed" 2>/dev/null || "$python" -m venv --clear "$folder"
        (cd "$root" && "$folder/bin/python" -m pip install --quiet --editable "$wanted" "$@" >&2)
        echo "$wanted $stamp" >>"$folder/installed"
    fi
    PATH="$folder/bin:$PATH"
}
