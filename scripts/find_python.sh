#!/bin/sh
# Print the path of a Python >= 3.12 that can make an environment: $PYTHON, then PATH, pyenv and uv.
usable() { "$1" -c 'import ensurepip, sys; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null; }

if [ -n "${PYTHON:-}" ]; then
    usable "$PYTHON" && exit 0
    echo "$PYTHON is not a Python >= 3.12 with the venv module" >&2
    exit 1
fi
for python in python3.12 python3.13 python3 python python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python \
    "$(uv python find '>=3.12' 2>/dev/null)"; do
    usable "$python" && exit 0
done
echo "gaiastate needs Python >= 3.12 with the venv module. Install one, or name it: make PYTHON=/path/to/python" >&2
exit 1
