#!/usr/bin/env bash
# Installs the committed tree as a wheel and from a git URL, each into a clean environment outside the checkout, and
# runs the demo from a read-only install in a folder that has its own scenarios/. It downloads every dependency twice.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
python=${PYTHON:-python3}

git clone --quiet "$checkout" "$scratch/clone"
"$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch/dist" "$scratch/clone"

# Root could write to a read-only install, so it gives up that power for the run.
confined=()
if [ "$(id -u)" = 0 ]; then confined=(setpriv --bounding-set=-dac_override); fi

for source in "$scratch"/dist/*.whl "git+file://$scratch/clone"; do
  place=$(mktemp -d "$scratch/try-XXXX")
  "$python" -m venv "$place/env"
  "$place/env/bin/python" -m pip install --quiet "$source"
  chmod -R a-w "$place/env"
  mkdir -p "$place/work/scenarios"
  echo 'raise SystemExit("the wrong scenarios")' >"$place/work/scenarios/__init__.py"
  (cd "$place/work" && XDG_CACHE_HOME="$place/cache" "${confined[@]}" "$place/env/bin/gridrig" demo)
  test -z "$(find "$place/env" -name '*.nbi')"  # numba's cache must have gone elsewhere
done
