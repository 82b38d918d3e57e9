#!/usr/bin/env bash
# Run the controller's tests on aarch64 under qemu-user, with the pinned packages that a board gets.
#
# Needs Debian, qemu-user-static, and pip. It needs no root and installs nothing: Debian's arm64 Python is unpacked in
# a scratch folder, which is kept for the next run. Arguments replace the default choice of tests.
set -euo pipefail

repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=${AKOOC_AARCH64_DIR:-$repository/build/aarch64}
python=${PYTHON:-python3}
qemu=$(command -v qemu-aarch64-static || command -v qemu-aarch64) || {
  echo "qemu-aarch64 is missing: apt-get install qemu-user-static" >&2
  exit 2
}
mkdir -p "$scratch"
scratch=$(cd "$scratch" && pwd)
root=$scratch/root

if [ ! -e "$root/unpacked" ]; then
  # An apt of its own, for which nothing is installed, so it fetches Python with all that Python needs.
  mkdir -p "$scratch"/apt/{lists,archives}/partial "$root"
  : > "$scratch/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "Dir::State=$scratch/apt"
    -o "Dir::State::status=$scratch/apt/status" -o "Dir::Cache=$scratch/apt")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
  for package in "$scratch"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
  [ -e "$root/lib" ] || ln -s usr/lib "$root/lib"
  touch "$root/unpacked"
fi

# A virtual environment whose python is a wrapper, so that the tests' child processes are emulated too.
version=$("$qemu" -L "$root" "$root/usr/bin/python3" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
venv=$scratch/venv
packages=$venv/lib/python$version/site-packages
mkdir -p "$venv/bin"
echo "home = $root/usr/bin" > "$venv/pyvenv.cfg"
printf '#!/usr/bin/env bash\nexec %q -cpu cortex-a72 -L %q -0 %q %q "$@"\n' \
  "$qemu" "$root" "$venv/bin/python" "$root/usr/bin/python3" > "$venv/bin/python"
chmod +x "$venv/bin/python"

pip() { "$python" -m pip --quiet --disable-pip-version-check "$@"; }
install() {
  pip install --no-warn-conflicts --upgrade --target "$packages" --python-version "$version" --only-binary :all: \
    --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 "$@"
}
rm -rf "$scratch/wheels"
pip wheel --no-deps --wheel-dir "$scratch/wheels" "$repository"
wheel=$(echo "$scratch"/wheels/akooc-*.whl)
wanted=$(cat "$repository/deploy/requirements.txt" "$repository/pyproject.toml")
if [ "$wanted" = "$(cat "$venv/installed" 2> /dev/null)" ]; then
  install --no-deps "$wheel"
else
  # Some of the controller's tests talk to the bench, or to these two peers, which are pure Python.
  mapfile -t peers < <(grep -oE '(pysunspec2|synchrophasor)==[^"]+' "$repository/pyproject.toml")
  pip wheel --no-deps --use-pep517 --wheel-dir "$scratch/wheels/peers" "${peers[@]}"
  rm -rf "$packages"
  install --requirement "$repository/deploy/requirements.txt" "${wheel}[hil]" "$scratch"/wheels/peers/* \
    pytest hypothesis prometheus-client
  echo "$wanted" > "$venv/installed"
fi
for command in akooc:main akooc-hil:bench_main; do
  printf '#!/usr/bin/env bash\nexec %q -P -c "from akooc._start import %s as main; main()" "$@"\n' \
    "$venv/bin/python" "${command#*:}" > "$venv/bin/${command%:*}"
  chmod +x "$venv/bin/${command%:*}"
done

export NUMBA_CACHE_DIR=$scratch/numba
cd "$repository"
"$venv/bin/python" -c 'import platform, numpy; print(platform.machine(), platform.python_version(), numpy.__version__)'
[ $# -gt 0 ] || set -- tests/files tests/firmware_bridge tests/edge
# An emulated processor cannot hold real time.
exec "$venv/bin/python" -m pytest -q -p no:cacheprovider -m "not realtime" "$@"
