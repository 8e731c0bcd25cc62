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

# Prints the dependencies in pyproject.toml, one a line, as NAME>=VERSION.
dependencies() {
    sed -n '/^dependencies = \[/,/^\]/s/^ *"\([^"]*\)".*/\1/p' "$root/pyproject.toml"
}

# Prints the path of the newest Python on conda-forge for which all our dependencies have wheels.
# They lag behind a new Python by some months.
newest_from_conda_forge() {
    local folder="$root/.venv-newest-python" wanted=python version
    for _ in 1 2 3; do
        rm -rf "$folder"
        micromamba create --quiet --yes --prefix "$folder" --channel conda-forge "$wanted" pip >&2 ||
            return
        if "$folder/bin/python" -m pip install --quiet --dry-run --no-deps --only-binary :all: \
            --requirement <(dependencies) >&2; then
            echo "$folder/bin/python"
            return
        fi
        version=$("$folder/bin/python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
        echo "Some packages are not ready for Python $version. Trying the one before." >&2
        wanted="python<$version.0a0"
    done
    return 1
}

# Prints the path of the newest Python: conda-forge's if micromamba is installed, or else the
# newest one on the PATH.
newest_python() {
    local name
    if command -v micromamba >/dev/null && newest_from_conda_forge; then
        return
    fi
    for name in $(compgen -c python3. | grep -Ex 'python3\.[0-9]+' | sort -t. -k2,2nr -u) python3; do
        # A version manager leaves names on the PATH for interpreters that are not active.
        if "$name" -c '' 2>/dev/null; then
            echo "Using $("$name" -V). For a newer one, set PYTHON or install micromamba." >&2
            command -v "$name"
            return
        fi
    done
    echo "No Python was found. Set PYTHON to the newest interpreter that you have." >&2
    return 2
}
