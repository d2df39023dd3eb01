#!/usr/bin/env bash
# Runs every test, after installing what they need. Set BOXMIN_DATA to add those on the public collections.
set -euo pipefail
cd "$(dirname "$0")/.."

# The GPU tests need an adapter. On Debian and Ubuntu, Mesa's software Vulkan and GL stand in for one.
packages=(mesa-vulkan-drivers libvulkan1 vulkan-validationlayers libegl1 libgl1-mesa-dri libgles2)
# Chromium brings Tint, a stricter WGSL compiler. Debian packages it; elsewhere, install it or Chrome yourself.
if grep -qsx ID=debian /etc/os-release; then
    packages+=(chromium)
fi
if command -v apt-get >/dev/null; then
    installed=$(dpkg-query -W -f '${Status}\n' "${packages[@]}" 2>/dev/null | grep -c ' installed$' || true)
    if ((installed < ${#packages[@]})); then
        as_root=(env DEBIAN_FRONTEND=noninteractive)
        ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null
    fi
fi

# The Python package is tested in an environment of its own, with the versions that pyproject.toml names.
venv=$PWD/target/venv
if ! cmp -s pyproject.toml "$venv/pyproject.toml"; then
    "${PYTHON:-python3}" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "pip>=25.1"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --group dev
    cp pyproject.toml "$venv"
fi
export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH

# The duals that Pyomo gets are compared with Ipopt's. Debian has only its library, and conda-forge has the command.
if ! command -v ipopt >/dev/null && command -v micromamba >/dev/null; then
    [[ -x target/ipopt/bin/ipopt ]] || micromamba create --quiet --yes --prefix "$PWD/target/ipopt" --channel conda-forge ipopt
    PATH=$PATH:$PWD/target/ipopt/bin
fi

# The tests on the public collections are ignored by default. So is the largest GPU test, which takes 6 GB of memory.
selection=()
if [[ -n ${BOXMIN_DATA:-} ]]; then
    selection=(--include-ignored --skip seventeen_million)
fi

# numpy turns on features of crates that wgpu and faer use. With it here too, those are built once and not twice.
cargo test --locked --features numpy -- ${selection[@]+"${selection[@]}"}
maturin develop --locked --profile dev --quiet
pytest -q
