#!/usr/bin/env bash
# Build the committed tree and install it as users do, outside the checkout. Needs git and a package index.
set -euo pipefail

repository=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

step() { printf '\n== %s\n' "$1"; }
fail() { echo "FAILED: $1" >&2; exit 1; }

step "Build the wheel, and gather the pinned packages"
git clone --quiet "$repository" source
"$python" -m venv plain
plain/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
wheel=$(echo "$scratch"/wheels/akooc-*.whl)
plain/bin/pip download --quiet --only-binary :all: --dest wheels --requirement source/deploy/requirements.txt

step "The plain install works offline, and brings the pinned packages and no other"
plain/bin/pip install --quiet --no-index --find-links wheels --constraint source/deploy/requirements.txt "$wheel"
plain/bin/pip freeze --exclude akooc | tr 'A-Z_' 'a-z-' | sort > installed.txt
grep -v '^#' source/deploy/requirements.txt | sort | diff - installed.txt || fail "deploy/requirements.txt is out of date"
if grep -E '^(numba|llvmlite|matplotlib|jinja2|tomli-w|dask|distributed|pandapower)==' installed.txt; then
  fail "the plain install brought a bench package"
fi

step "The wheel holds every config and every file of the packages"
packages=$(plain/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
git -C source ls-files akooc configs edge firmware_bridge hil | while read -r file; do
  cmp "source/$file" "$packages/$file" || fail "the wheel lacks $file"
done
echo "$(find "$packages/configs" -name '*.toml' | wc -l) configs"

step "The controller's commands load without the bench"
plain/bin/akooc --help > /dev/null
plain/bin/akooc benchmark --json
plain/bin/akooc replay source/tests/edge/recording/format-1 > /dev/null || [ $? = 1 ]

step "A bench command without its extra says what to install"
code=0
plain/bin/akooc-hil demo 2> refusal.txt || code=$?
cat refusal.txt
[ "$code" = 2 ] || fail "the exit code is $code"
grep -qF '[hil]' refusal.txt || fail "the message does not name the extra"
if grep -q Traceback refusal.txt; then fail "the message is a traceback"; fi

demo_from() {
  "$python" -m venv "$1"
  "$1/bin/pip" install --quiet "$2"
  mkdir "$1-demo"
  TIMEFORMAT="Its first run took %0R s, with %0U s of CPU"
  time (cd "$1-demo" && "../$1/bin/akooc-hil" demo) || fail "the demo did not pass"
  [ -n "$(find "$1-demo" -name report.html)" ] || fail "the demo wrote no report"
}

step "The demo runs from the wheel"
demo_from from-wheel "${wheel}[hil]"

step "The demo runs from a git URL"
# The pip that comes with Python 3.11 refuses this form without a host name.
demo_from from-git "akooc[hil] @ git+file://localhost$scratch/source"

step "All passed"
