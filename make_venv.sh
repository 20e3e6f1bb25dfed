#!/bin/sh
# Usage: sh make_venv.sh PYTHON FOLDER
# Make the virtual environment, or mend a half-made one. If the system lacks what a build needs, say what to install.
set -eu
python=$1
venv=$2

lacks() {
    echo "sps needs $1. On Debian or Ubuntu: sudo apt install $2" >&2
    exit 1
}
compiles() {
    echo "#include <$1>" | ${CC:-cc} -I"$include" -E - >/dev/null 2>&1
}

if ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        lacks "Python 3.11 or later (name it with: make PYTHON=...)" python3
    "$python" -c 'import ensurepip, venv' 2>/dev/null || lacks "Python's venv and ensurepip modules" python3-venv
    for link in "$venv"/bin/python*; do
        [ -e "$link" ] || rm -f "$link" # it leads to a Python that has gone
    done
    rm -f "$venv"/has-*
    "$python" -m venv "$venv"
fi

if [ ! -f "$venv/has-sps" ]; then
    include=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_config_var("INCLUDEPY"))')
    compiles stdio.h || lacks "a C compiler" build-essential
    compiles Python.h || lacks "Python's C headers" python3-dev
fi
[ -f "$venv/has-pip" ] || touch "$venv/has-pip"
