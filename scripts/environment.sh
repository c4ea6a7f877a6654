# Sourced by the scripts beside it. Sets $root, and $venv to a virtual environment that holds jaxes
# and the extras named in $1, installing whatever is missing. With "mpi" as $2, it holds MPI too.
#
# PYTHON picks the interpreter for a new environment, and JAXES_VENV its folder.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${JAXES_VENV:-$root/.venv}
least_python=${least_python:-11}
# Installing compiles no bytecode, so the first import must keep its own; else each takes five times as long.
unset PYTHONDONTWRITEBYTECODE

run_pip() { "$venv/bin/python" -m pip --quiet --disable-pip-version-check "$@" >&2; }
install() { run_pip install --no-compile "$@"; }

if [ ! -x "$venv/bin/pip" ]; then
  python=
  for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
    if "$candidate" -c "import sys; sys.exit(sys.version_info < (3, $least_python))" 2>/dev/null; then
      python=$candidate
      break
    fi
  done
  if [ -z "$python" ]; then
    echo "error: this needs Python 3.$least_python or later; install it, or name it in PYTHON." >&2
    exit 1
  fi
  "$python" -m venv "$venv"
  # The pip that comes with Python 3.11 takes twice as long over the test packages.
  install --upgrade pip
fi

wanted="$root $(cksum <"$root/pyproject.toml")"
lacks() { [ "$(cat "$venv/installed-$1" 2>/dev/null)" != "$wanted" ]; }

building=
if [ "${2:-}" = mpi ] && lacks mpi; then
  # mpi4jax is compiled against the mpich wheel, while the rest is installed. A CUDA_PATH without CUDA
  # keeps it to the CPU, and it only passes messages on, so it needs no optimisation.
  rm -rf "$venv/built"
  install mpich || true
  PATH=$venv/bin:$PATH CUDA_PATH=$venv/bin CFLAGS="-O0 -g0 -w" CXXFLAGS="-O0 -g0 -w" \
    run_pip wheel --no-deps --wheel-dir "$venv/built" mpi4jax &
  building=$!
fi

if lacks "${1:-base}"; then
  echo "Installing jaxes${1:+[$1]} into $venv; this happens once and takes a few minutes." >&2
  install --editable "$root${1:+[$1]}"
  echo "$wanted" >"$venv/installed-${1:-base}"
fi

if [ -n "$building" ]; then
  if ! { wait "$building" && install "$venv"/built/*.whl; }; then
    echo "MPI could not be installed; it needs Linux or macOS, and a C++ compiler." >&2
    [ -z "${CI:-}" ] || exit 1
  fi
  echo "$wanted" >"$venv/installed-mpi"
fi
